"""From a path to an answer: starts, refinement, criteria and inference."""
