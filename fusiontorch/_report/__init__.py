"""What a fit found, in words, tables and pictures."""

from fusiontorch._report.clusters import of_clusters
from fusiontorch._report.findings import Findings
from fusiontorch._report.outliers import of_outliers
from fusiontorch._report.regions import of_regions
from fusiontorch._report.regression import of_regression
from fusiontorch._report.text import as_text

__all__ = [
    "Findings",
    "as_text",
    "of_clusters",
    "of_outliers",
    "of_regions",
    "of_regression",
]
