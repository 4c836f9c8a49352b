"""A Gaussian prior on the rows of a factor, learnt from the rows themselves."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Prior:
    """What is expected of a factor's row before its own cells are seen."""

    mean: np.ndarray
    precision: np.ndarray  # in units of the noise
    noise: float

    @classmethod
    def of(cls, typical: np.ndarray, noise: float, blur: np.ndarray | float = 0.0) -> "Prior":
        """From the rows of an orthonormal factor, whose own uncertainty is `blur`."""
        count, rank = typical.shape
        mean = typical.mean(axis=0)
        # The last term keeps the prior broad where there are few rows to learn it from.
        spread = (typical - mean).T @ (typical - mean) / count + blur + np.eye(rank) / count**2
        return cls(mean, noise * np.linalg.inv(spread), noise)

    def solve(self, systems: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's posterior mean, and the mean of their covariances."""
        inverse = np.linalg.inv(systems[:, :, :-1] + self.precision)
        rows = np.einsum("irs,is->ir", inverse, systems[:, :, -1] + self.precision @ self.mean)
        return rows, self.noise * inverse.mean(axis=0)
