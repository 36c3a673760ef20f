"""The paper's baselines, as values for `FlexibleQDA(covariance_estimator=...)`.

An estimator is any callable from a class's sample covariance (n, n), with divisor N - 1 and in
float64, to a positive definite matrix of that shape. The penalties are in the units of the data.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ._support.checks import as_count, as_number
from ._support.decompositions import eigh
from ._support.numerics import bisect, from_spectrum

__all__ = ["GraphicalLasso", "Ridge", "Wasserstein"]


@dataclass(frozen=True)
class Ridge:
    """Adds `penalty` to every variance, which makes the paper's RQDA.

    Example:
        >>> Ridge(0.5)(torch.zeros(2, 2)).tolist()
        [[0.5, 0.0], [0.0, 0.5]]
    """

    penalty: float

    def __post_init__(self) -> None:
        as_number("penalty", self.penalty)

    def __call__(self, covariance: Tensor) -> Tensor:
        identity = torch.eye(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)
        return covariance + self.penalty * identity


@dataclass(frozen=True)
class GraphicalLasso:
    """Finds a sparse precision matrix by scikit-learn's graphical lasso, as in the paper's SQDA."""

    penalty: float
    max_iter: int = 1000

    def __post_init__(self) -> None:
        as_number("penalty", self.penalty)
        as_count("max_iter", self.max_iter)

    def __call__(self, covariance: Tensor) -> Tensor:
        # scikit-learn is too slow to import with the package.
        from sklearn.covariance import graphical_lasso

        if len(covariance) == 1:
            return covariance
        if not covariance.diagonal().all():
            raise ValueError("the graphical lasso needs every column to vary, but one is constant")
        matrix = covariance.detach().cpu().numpy()
        # At the default inner tolerance, the outer loop often never converges.
        estimate, _ = graphical_lasso(matrix, self.penalty, enet_tol=1e-8, max_iter=self.max_iter)
        return torch.from_numpy(estimate).to(covariance)


@dataclass(frozen=True)
class Wasserstein:
    """Wasserstein shrinkage (Nguyen, Kuhn and Mohajerin Esfahani), which makes the paper's WQDA.

    It keeps the eigenvectors, and gives the best precision matrix for the worst covariance within
    Wasserstein distance `radius`.
    """

    radius: float

    def __post_init__(self) -> None:
        as_number("radius", self.radius, positive=True)

    def __call__(self, covariance: Tensor) -> Tensor:
        values, vectors = eigh(covariance)
        values = values.clamp(min=0)

        # The precisions follow from one multiplier γ. At its root they sum to radius² γ².
        def precisions_over_gamma(log_gamma: Tensor) -> Tensor:
            scaled = log_gamma.exp() * values
            return 4 / (scaled.sqrt() + (scaled + 4).sqrt()).square()

        def mismatch(log_gamma: Tensor) -> Tensor:
            total = precisions_over_gamma(log_gamma).sum(-1, keepdim=True)
            return self.radius**2 * log_gamma.exp() - total

        # The root is at most n / radius². The search covers a factor of e^100 below that.
        largest = math.log(values.shape[-1]) - 2 * math.log(self.radius)
        middle = torch.full_like(values[..., :1], largest - 50)
        log_gamma = bisect(mismatch, middle, half_width=50, steps=55)
        precisions = log_gamma.exp() * precisions_over_gamma(log_gamma)
        return from_spectrum(1 / precisions, vectors)
