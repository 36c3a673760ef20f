"""Ridge logistic regression, for several weightings of the same rows at once.

A fit needs one regression for each fold. A fold is just a weighting in which its held-out rows have
the weight 0, so all F of them share the same matrix products.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.decompositions import principal_axes

_STEPS = 50  # L-BFGS takes at most this many steps.
_MEMORY = 6  # It learns the curvature from this many of its latest steps.
_TOLERANCE = 3e-3  # It stops once a step promises less than this share of the loss.
_HALVINGS = 20  # The line search tries this many lengths, each half the last.
_SUFFICIENT_DECREASE = 1e-4  # A step must gain this share of what its slope promises (Armijo).


class Affine(NamedTuple):
    """A linear function from rows to logits."""

    weight: Tensor  # (C, n)
    bias: Tensor  # (C,)

    def __call__(self, x: Tensor) -> Tensor:
        """Return the logits (C, m) of the rows (m, n)."""
        return torch.addmm(self.bias.unsqueeze(1), self.weight, x.T)

    @classmethod
    def weighted_sum(cls, terms: Sequence[tuple[float, "Affine"]]) -> "Affine":
        """Return the one function that is the sum of these, each times its factor."""
        weights = torch.stack([factor * term.weight for factor, term in terms])
        biases = torch.stack([factor * term.bias for factor, term in terms])
        return cls(weights.sum(0), biases.sum(0))


class _CurvaturePair(NamedTuple):
    """What L-BFGS remembers of one step."""

    step: Tensor
    change: Tensor  # of the gradient, over that step
    product: float  # the dot product of the two


class LogisticSolver:
    """A solver for the regressions on one set of rows, under any penalties and weightings.

    It works along the rows' principal axes, where the Hessian is nearly diagonal. Its coefficients
    have the shape (F, C, 1 + r): for each weighting and class, a bias and a weight for each axis.
    """

    def __init__(self, rows: Tensor, labels: Tensor, priors: Tensor) -> None:
        """Prepare the centred `rows` (N, n). The logits get the log `priors` (C,) added."""
        values, self._axes = principal_axes(rows, only_real=True)
        self._labels = labels
        # The first column is all ones, and carries the bias.
        self._design = torch.nn.functional.pad(rows @ self._axes.T, (1, 0), value=1.0)
        self._variances = torch.cat([values.new_ones(1), values / len(rows)])
        self._log_prior = priors.log().clamp(min=-60).to(rows).unsqueeze(1)
        self._solutions: dict[float, Tensor] = {}  # by penalty

    def solve(self, penalty: float, weights: Tensor) -> list[Affine]:
        """Return the regression for each of the weightings (F, N), in float64."""
        start = self._start(penalty, len(weights))
        coefficients = self._minimise(start, penalty, weights.to(start).unsqueeze(1))
        self._solutions[penalty] = coefficients
        matrices = (coefficients[..., 1:] @ self._axes).double()
        biases = coefficients[..., 0].double()
        return [Affine(matrix, bias) for matrix, bias in zip(matrices, biases, strict=True)]

    def _start(self, penalty: float, n_weightings: int) -> Tensor:
        """Return the earlier solution whose penalty is nearest, or zeros if there is none."""
        if not self._solutions:
            return self._design.new_zeros(n_weightings, len(self._log_prior), len(self._variances))
        nearest = min(self._solutions, key=lambda other: abs(math.log(other / penalty)))
        solution = self._solutions[nearest]
        if len(solution) == n_weightings:
            return solution
        return solution.mean(0).repeat(n_weightings, 1, 1)

    def _minimise(self, coefficients: Tensor, penalty: float, weights: Tensor) -> Tensor:
        """Return the coefficients of least penalised loss, by L-BFGS from the given ones.

        torch's own L-BFGS has neither the diagonal preconditioner nor the cheap line search, which
        moves the logits without a further matrix product. `weights` has the shape (F, 1, N).
        """
        labels = self._labels.expand_as(weights)

        def loss_and_log_proba(logits: Tensor, coefficients: Tensor) -> tuple[float, Tensor]:
            log_proba = logits.log_softmax(1)
            log_likelihood = _dot(log_proba.gather(1, labels), weights)
            return penalty / 2 * _dot(coefficients, coefficients) - log_likelihood, log_proba

        logits = coefficients @ self._design.T + self._log_prior
        loss, log_proba = loss_and_log_proba(logits, coefficients)
        history: deque[_CurvaturePair] = deque(maxlen=_MEMORY)
        last_step = last_gradient = None
        for _ in range(_STEPS):
            # The floor keeps denormal numbers, which are slow, out of the products.
            proba = log_proba.clamp_(min=-30).exp_()
            curvature = self._hessian_diagonal(proba, weights) + penalty
            residuals = proba.mul_(weights).scatter_add_(1, labels, -weights)
            gradient = (residuals @ self._design).add_(coefficients, alpha=penalty)
            if last_step is not None and last_gradient is not None:
                change = gradient - last_gradient
                product = _dot(last_step, change)
                if product > 0:
                    history.append(_CurvaturePair(last_step, change, product))

            direction = _quasi_newton_direction(gradient, curvature, history)
            slope = _dot(gradient, direction)
            has_converged = -slope < _TOLERANCE * loss and len(history) > 1
            if has_converged or not slope < 0:  # A slope of NaN ends the search too.
                break

            logit_direction = direction @ self._design.T
            for halvings in range(_HALVINGS):
                length = 2.0**-halvings
                new_logits = logits.add(logit_direction, alpha=length)
                new_coefficients = coefficients.add(direction, alpha=length)
                new_loss, log_proba = loss_and_log_proba(new_logits, new_coefficients)
                if new_loss <= loss + _SUFFICIENT_DECREASE * length * slope:
                    break
            else:
                return coefficients  # No length lowers the loss enough.
            logits = new_logits
            coefficients = new_coefficients
            loss = new_loss
            last_step = length * direction
            last_gradient = gradient
        return coefficients

    def _hessian_diagonal(self, proba: Tensor, weights: Tensor) -> Tensor:
        """Estimate the diagonal of the loss's Hessian, (F, 1, 1 + r), alike for all classes."""
        # A row adds p (1 - p) for each class, and that sums to 1 - Σ p² over the classes.
        uncertainty = 1 - (proba * proba).sum(1, keepdim=True)
        total = (uncertainty * weights).sum(2, keepdim=True).clamp_(min=0)
        return total / proba.shape[1] * self._variances


def _quasi_newton_direction(
    gradient: Tensor, curvature: Tensor, history: Sequence[_CurvaturePair]
) -> Tensor:
    """Return the direction of descent, by the two loops of L-BFGS.

    `curvature` is the diagonal from which the estimate of the Hessian starts.
    """
    direction = -gradient
    alphas = []
    for pair in reversed(history):
        alpha = _dot(pair.step, direction) / pair.product
        direction.sub_(pair.change, alpha=alpha)
        alphas.append(alpha)
    direction /= curvature
    if history:
        latest = history[-1]
        direction *= latest.product / _dot(latest.change, latest.change / curvature)
    for pair, alpha in zip(history, reversed(alphas), strict=True):
        beta = _dot(pair.change, direction) / pair.product
        direction.add_(pair.step, alpha=alpha - beta)
    return direction


def _dot(a: Tensor, b: Tensor) -> float:
    return (a.flatten() @ b.flatten()).item()
