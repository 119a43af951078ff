"""The rows that a sample needs if it is to determine every coefficient."""

import numpy as np

from fusiontorch._tuning import HANDFUL, NEGLIGIBLE


class Span:
    """A design's columns in an orthonormal basis. A sample can miss a rare category."""

    def __init__(self, covariates: np.ndarray) -> None:
        centred = covariates - covariates.mean(0)
        centred /= centred.std(0) + 1e-300
        values, vectors = np.linalg.eigh(centred.T @ centred / len(centred))
        self.white = centred @ (vectors[:, values > 1e-12] / np.sqrt(values[values > 1e-12]))

    def missing_from(self, sample: np.ndarray) -> np.ndarray:
        """Other rows, which vary along the directions in which those of `sample` hardly do."""
        own = self.white[sample] - self.white[sample].mean(0)
        values, vectors = np.linalg.eigh(own.T @ own / len(own))
        blind = self.white @ vectors[:, values < NEGLIGIBLE]
        blind -= blind[sample].mean(0)
        added = [np.empty(0, np.int64)]
        for _ in range(blind.shape[1]):
            farthest = blind[np.square(blind).sum(1).argmax()]
            along = blind @ farthest / (farthest @ farthest + 1e-300)
            added.append(np.argsort(-np.abs(along), kind="stable")[:HANDFUL])
            blind -= np.outer(along, farthest)
        return np.setdiff1d(np.concatenate(added), sample)

    def completed(self, sample: np.ndarray) -> np.ndarray:
        """`sample` with those rows, in order."""
        return np.union1d(sample, self.missing_from(sample))
