"""The temperature and the radii that minimise the loss of held-out rows.

A radius is searched as a Fisher-Rao length d; the KL ball of that size has radius d² / 2.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._gaussians.scoring import Ball, log_prob_of_distances
from .._reading.request import Request
from .folds import Distances, Folds
from .loss import Judge, Prior, Verdict

_LENGTHS = 0.5, 2.0, 6.0
_LENGTH_RANGE = 1e-6, 50.0  # the KL score has no derivative at 0, so the lower end stands for it
_MEAN_LENGTH = 5.0  # the deviation of its prior
_LOG_TEMPERATURE_RANGE = -5.0, 25.0
# Radii may set the classes' logits apart by about 1 at this many rows a class, and by less below.
_ROWS_FOR_FREE_RADII = 100
_MOST_PAIRS_FOR_CLASS_RADII = 2**16


class Calibration(NamedTuple):
    verdict: Verdict
    radius: Tensor
    temperature: float
    linear_weight: float = 0.0


class Calibrator:
    """Chooses whichever of the radii and the temperature are "auto", and keeps the others."""

    def __init__(self, judge: Judge, n: int, request: Request) -> None:
        self.judge, self._n, self._request = judge, n, request
        # On 1 / temperature. Gaussians tend to be too sure, so cooling needs more evidence.
        self._prior = Prior(1 / expected_temperature(judge.folds, n), 3.0, 0.7)

    def scores(self, distances: Distances, radius: Tensor) -> Tensor:
        """(C, m), up to a constant that all classes share."""
        log_det = distances.log_det[:, self.judge.folds.fold_of_row]
        if not radius.requires_grad and not radius.any():
            return (distances.q + log_det) / -2
        ball = Ball(radius, self._request.divergence, self._request.ambiguity)
        rows = max(2**16 // len(radius), 1)
        blocks = zip(distances.q.split(rows, 1), log_det.split(rows, 1), strict=True)
        return torch.cat([log_prob_of_distances(*block, self._n, ball) for block in blocks], 1)

    def at_radius(
        self, distances: Distances, radius: Tensor, prior: Prior | None = None
    ) -> Calibration:
        scores = self.scores(distances, radius)
        if (given := self._request.temperature) is not None:
            return Calibration(self.judge.weigh([], [], scores / given), radius, given)
        verdict = self.judge.weigh([scores], [prior or self._prior])
        return Calibration(verdict, radius, 1 / verdict.weights[0])

    def with_common_radius(
        self, distances: Distances, lengths: Sequence[float] = (0.0,)
    ) -> Calibration:
        """The best of a few radii that all classes share, each at its best temperature."""
        if self._request.radius is not None:
            return self.at_radius(distances, self._request.radius)
        options = []
        for length in lengths:
            radius = self._to_radius(torch.full_like(distances.log_det[:, 0], length))
            found = self.at_radius(distances, radius)
            penalty = found.verdict.penalty + _length_penalty(length)
            options.append(found._replace(verdict=found.verdict._replace(penalty=penalty)))
        return min(options, key=_total)

    def with_radii(self, distances: Distances, is_regularised: bool) -> Calibration:
        """The best common radius, refined class by class unless the classes are very many.

        Class radii mend the biases of a crude estimate. If it `is_regularised` well, they need
        many rows, or they only follow the noise of the held-out ones.
        """
        plain = self.with_common_radius(distances)
        if self._request.radius is not None:
            return plain
        best = min(plain, self.with_common_radius(distances, _LENGTHS), key=_total)
        is_needless = is_regularised and rows_per_class(self.judge.folds) < _ROWS_FOR_FREE_RADII
        if not is_needless and distances.q.numel() <= _MOST_PAIRS_FOR_CLASS_RADII:
            best = min(best, self._with_class_radii(distances, best), key=_total)
        # A radius can stand in for a temperature, so a better prior alone is no reason for one.
        return best if best.verdict.beats(plain.verdict) else plain

    def _with_class_radii(self, distances: Distances, start: Calibration) -> Calibration:
        """By L-BFGS, with the radii shrunk towards their mean."""
        from scipy.optimize import minimize  # too slow to import with the package

        # A length of 1 adds about √(n / 2) to a typical score, so `unit` adds 1 to a logit.
        gain = math.sqrt(self._n / 2)
        unit = start.temperature / gain
        spread = min(rows_per_class(self.judge.folds) / _ROWS_FOR_FREE_RADII, 1)
        free = self._request.temperature is None

        def losses_and_penalty(point: Tensor) -> tuple[Tensor, Tensor]:
            lengths, temperature = point[1:] * unit, point[0].exp()
            used = lengths[self.judge.present]
            offsets = (used - used.mean()) * gain / temperature / spread
            penalty = offsets.square().sum() / 2 + _length_penalty(used.mean())
            scores = self.scores(distances, self._to_radius(lengths))
            return self.judge.losses(scores / temperature), penalty + free * self._prior.penalty(
                -point[0]
            )

        @torch.enable_grad()
        def objective(values: Any) -> tuple[float, Any]:
            point = torch.from_numpy(values.copy()).requires_grad_()
            losses, penalty = losses_and_penalty(point)
            total = losses.sum() + penalty
            return total.item(), torch.autograd.grad(total, point)[0].numpy()

        log_temperature = math.log(start.temperature)
        low, high = (length / unit for length in _LENGTH_RANGE)
        is_kl = self._request.divergence == "kl"
        lengths = (2 * start.radius).sqrt() if is_kl else start.radius
        result = minimize(
            objective,
            np.array([log_temperature, *(lengths / unit).clamp(min=low).tolist()]),
            jac=True,
            method="L-BFGS-B",
            bounds=[_LOG_TEMPERATURE_RANGE if free else (log_temperature,) * 2]
            + [(low, high)] * len(lengths),
            options={"maxfun": 30, "ftol": 1e-7},
        )
        point = torch.from_numpy(result.x)
        losses, penalty = losses_and_penalty(point)
        lengths = torch.where(point[1:] > low, point[1:] * unit, 0).clamp(max=_LENGTH_RANGE[1])
        temperature = math.exp(result.x[0]) if free else start.temperature
        verdict = Verdict([1 / temperature], losses, penalty.item())
        return Calibration(verdict, self._to_radius(lengths), temperature)

    def _to_radius(self, lengths: Tensor) -> Tensor:
        return radius_of_length(lengths, self._request.divergence)


def radius_of_length(lengths: Tensor, divergence: str) -> Tensor:
    return lengths.square() / 2 if divergence == "kl" else lengths


def _total(calibration: Calibration) -> float:
    return calibration.verdict.total


def _length_penalty(length: Any) -> Any:
    return (length / _MEAN_LENGTH) ** 2 / 2


def rows_per_class(folds: Folds) -> float:
    """The harmonic mean, since the smallest classes limit what can be estimated."""
    return 1 / folds.class_sizes.reciprocal().mean().item()


def expected_temperature(folds: Folds, n: int) -> float:
    """Estimated Gaussians are the more overconfident, the more features there are to a row."""
    return 1 + 2 * n / ((folds.class_sizes - 1).sum().item() + 1)
