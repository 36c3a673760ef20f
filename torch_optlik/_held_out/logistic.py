"""Ridge logistic regression, for several weightings of the same rows at once."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.decompositions import principal_axes

_STEPS, _MEMORY, _TOLERANCE = 50, 6, 3e-3


class Affine(NamedTuple):
    weight: Tensor  # (C, n)
    bias: Tensor  # (C,)

    def __call__(self, x: Tensor) -> Tensor:
        """(m, n) -> (C, m)."""
        return torch.addmm(self.bias.unsqueeze(1), self.weight, x.T)

    @classmethod
    def weighted_sum(cls, terms: Sequence[tuple[float, "Affine"]]) -> "Affine":
        scaled = ((factor * weight, factor * bias) for factor, (weight, bias) in terms)
        return cls(*(torch.stack(parts).sum(0) for parts in zip(*scaled, strict=True)))


class Logistic:
    """It works along the rows' principal axes, where the Hessian is nearly diagonal."""

    def __init__(self, rows: Tensor, labels: Tensor, priors: Tensor) -> None:
        """`rows` (N, n) are centred. The logits get the log `priors` (C,) as a fixed offset."""
        values, self._axes = principal_axes(rows, only_real=True)
        self._labels = labels
        self._z = torch.nn.functional.pad(rows @ self._axes.T, (1, 0), value=1.0)
        self._variances = torch.cat([values.new_ones(1), values / len(rows)])
        self._log_prior = priors.log().clamp(min=-60).to(rows).unsqueeze(1)
        self._solved: dict[float, Tensor] = {}

    def solve(self, penalty: float, weights: Tensor) -> list[Affine]:
        """One map for each row of `weights` (F, N). It starts from the nearest earlier solution."""
        w = self._z.new_zeros(1, len(self._log_prior), self._z.shape[1])
        if self._solved:
            w = self._solved[min(self._solved, key=lambda other: abs(math.log(other / penalty)))]
        w = w if len(w) == len(weights) else w.mean(0).repeat(len(weights), 1, 1)
        w = self._solved[penalty] = self._minimise(w, penalty, weights.to(w).unsqueeze(1))
        return list(map(Affine, (w[..., 1:] @ self._axes).double(), w[..., 0].double()))

    def _minimise(self, w: Tensor, penalty: float, weights: Tensor) -> Tensor:
        """By L-BFGS. torch's own has neither the preconditioner nor the cheap line search."""
        z, labels = self._z, self._labels.expand_as(weights)

        def loss_at(logits: Tensor, w: Tensor) -> tuple[float, Tensor]:
            log_proba = logits.log_softmax(1)
            return penalty / 2 * _dot(w, w) - _dot(log_proba.gather(1, labels), weights), log_proba

        logits = w @ z.T + self._log_prior
        loss, log_proba = loss_at(logits, w)
        history: list[tuple[Tensor, Tensor, float]] = []
        last = None
        for _ in range(_STEPS):
            proba = log_proba.clamp_(min=-30).exp_()  # denormal numbers would slow the product
            spread = ((1 - (proba * proba).sum(1, keepdim=True)) * weights).sum(2, keepdim=True)
            curvature = spread.clamp_(min=0) / w.shape[1] * self._variances + penalty
            slopes = proba.mul_(weights).scatter_add_(1, labels, -weights)
            gradient = (slopes @ z).add_(w, alpha=penalty)
            if last is not None and (product := _dot(last[0], change := gradient - last[1])) > 0:
                history = [*history[1 - _MEMORY :], (last[0], change, product)]
            direction = _quasi_newton_direction(gradient, curvature, history)
            slope = _dot(gradient, direction)
            if not slope < 0 or (-slope < _TOLERANCE * loss and len(history) > 1):
                break
            shift = direction @ z.T
            for length in (2.0**-k for k in range(20)):
                moved = logits.add(shift, alpha=length), w.add(direction, alpha=length)
                new_loss, log_proba = loss_at(*moved)
                if new_loss <= loss + 1e-4 * length * slope:
                    break
            else:
                break
            (logits, w), loss, last = moved, new_loss, (length * direction, gradient)
        return w


def _quasi_newton_direction(
    gradient: Tensor, curvature: Tensor, history: list[tuple[Tensor, Tensor, float]]
) -> Tensor:
    """The two loops of L-BFGS, over steps, their changes of the gradient, and their products."""
    direction, parts = -gradient, []
    for step, change, product in reversed(history):
        parts.append(_dot(step, direction) / product)
        direction.sub_(change, alpha=parts[-1])
    direction /= curvature
    if history:
        _, change, product = history[-1]
        direction *= product / _dot(change, change / curvature)
    for (step, change, product), part in zip(history, reversed(parts), strict=True):
        direction.add_(step, alpha=part - _dot(change, direction) / product)
    return direction


def _dot(a: Tensor, b: Tensor) -> float:
    return (a.flatten() @ b.flatten()).item()
