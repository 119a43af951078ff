"""The fusion paths that propose partitions to the estimators."""
