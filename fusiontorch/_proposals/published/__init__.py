"""The papers' own estimators, whose answers are solutions on a path."""
