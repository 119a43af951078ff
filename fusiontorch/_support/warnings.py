"""Warnings. They live apart from the errors because they need scikit-learn, which loads slowly."""

from sklearn import exceptions


class ConvergenceWarning(exceptions.ConvergenceWarning):
    """A run stopped short of its tolerance. Filters on scikit-learn's warning catch it too."""
