"""The data as the estimators hold them: rows, their standard units, and samples of them."""
