"""A mixture of normals, fitted by scikit-learn."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import special

from melding.arrays import Array, evenly

MOST_FITTED = 20_000
WIDE_SHARE = 0.002  # One normal keeps this much of the mass, and fills gaps between far draws.


class Mixture(NamedTuple):
    weights: Array
    centres: Array
    whiteners: Array  # The inverse of each covariance's Cholesky factor.

    @classmethod
    def fit(cls, points: Array, components: int) -> "Mixture":
        """`points` have a mean near zero and a covariance near the identity."""
        unit = np.eye(points.shape[1])[None]
        if components == 1:
            factor = np.linalg.cholesky(np.atleast_2d(np.cov(points.T)) + 1e-9 * unit)
            return cls(np.ones(1), points.mean(axis=0)[None], np.linalg.inv(factor))
        from sklearn.mixture import GaussianMixture  # It takes a second to import.

        options = {"tol": 1e-4, "reg_covar": 1e-4, "init_params": "k-means++", "random_state": 0}
        with warnings.catch_warnings(action="ignore"):
            found = GaussianMixture(components, **options).fit(
                points[evenly(len(points), MOST_FITTED)]
            )
        return cls(
            np.append((1 - WIDE_SHARE) * found.weights_, WIDE_SHARE),
            np.vstack([found.means_, 0 * unit[0, 0]]),
            np.vstack([found.precisions_cholesky_.swapaxes(1, 2), unit]),
        )

    @property
    def components(self) -> int:
        return max(1, len(self.weights) - 1)

    @property
    def log_peaks(self) -> Array:
        return np.log(self.weights) + np.linalg.slogdet(self.whiteners)[1]

    def log_density(self, points: Array) -> Array:
        """Up to a constant that all mixtures share."""
        parts = zip(self.centres, self.whiteners, strict=True)
        squares = np.array([np.square((points - c) @ w.T).sum(axis=1) for c, w in parts])
        return special.logsumexp(self.log_peaks[:, None] - squares / 2, axis=0)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        which = rng.choice(len(self.weights), count, p=self.weights)
        points = rng.standard_normal((count, self.centres.shape[1]))
        for k, (centre, whitener) in enumerate(zip(self.centres, self.whiteners, strict=True)):
            points[which == k] = centre + np.linalg.solve(whitener, points[which == k].T).T
        return points
