"""The radii and the temperature that minimise the log loss of held-out rows.

Losses here are totals in nats, so a prior is just one more term, and matters less as rows grow.
A radius is searched as a Fisher-Rao length d; the KL ball of that size has radius d² / 2.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._gaussians.scoring import Ball, log_prob_of_distances
from .folds import Distances, Folds

_CHUNK_ELEMENTS = 2**17
_LENGTH_RANGE = 1e-6, 50.0  # the KL score has no derivative at 0, so the lower end stands for it
_LOG_TEMPERATURE_RANGE = -5.0, 25.0
_LARGEST_LOSS = 15.0  # of one row, or a single corrupt one would choose every setting

# Deviations of the priors. Gaussians tend to be overconfident, so cooling needs more evidence.
_COOLING, _WARMING = 0.7, 3.0
_MEAN_LENGTH = 5.0
# Radii may set the classes' logits apart by about 1 at this many rows a class, and by less below.
_ROWS_FOR_FREE_RADII = 100


class Calibration(NamedTuple):
    loss: float
    radius: Tensor
    temperature: float


class Calibrator:
    """Chooses whichever of `radius` and `temperature` is None, and keeps the other."""

    def __init__(
        self,
        folds: Folds,
        class_weights: Tensor,
        n: int,
        geometry: tuple[str, str],
        radius: Tensor | None,
        temperature: float | None,
    ) -> None:
        self._folds, self._n, self._geometry = folds, n, geometry
        self._radius, self._temperature = radius, temperature
        self._present = class_weights > 0
        self._log_prior = (class_weights / class_weights.sum()).log().unsqueeze(1)
        self._weights = folds.weights * folds.size
        expected = expected_temperature(folds.size, int(self._present.sum()), n)
        self._expected_log_temperature = math.log(expected)

    def with_common_radius(self, distances: Distances, lengths: Sequence[float]) -> Calibration:
        """The best of a few radii that all classes share, each at its best temperature."""
        if self._radius is not None:
            return self._at_best_temperature(distances, self._radius, 0.0)
        ones = torch.ones_like(self._log_prior[:, 0])
        options = (
            self._at_best_temperature(distances, self._to_radius(d * ones), _length_penalty(d))
            for d in lengths
        )
        return min(options, key=lambda option: option.loss)

    def with_class_radii(self, distances: Distances, start: Calibration) -> Calibration:
        """Refine `start` by L-BFGS, with the radii shrunk towards their mean."""
        if self._radius is not None:
            return start
        from scipy.optimize import minimize  # too slow to import with the package

        # A length of 1 adds about √(n / 2) to a typical score, so `unit` adds 1 to a logit.
        gain = math.sqrt(self._n / 2)
        unit = start.temperature / gain
        spread = min(self._folds.size / int(self._present.sum()) / _ROWS_FOR_FREE_RADII, 1)

        @torch.enable_grad()
        def objective(values: Any) -> tuple[float, Any]:
            point = torch.from_numpy(values.copy()).requires_grad_()
            lengths = point[1:][self._present] * unit
            offsets = (lengths - lengths.mean()) * gain / point[0].exp() / spread
            penalty = offsets.square().sum() / 2 + _length_penalty(lengths.mean())
            total = penalty + self._temperature_penalty(point[0])
            gradient = torch.autograd.grad(total, point)[0]
            for rows in self._chunks():
                scores = self._scores(distances, self._to_radius(point[1:] * unit), rows)
                loss = self._log_loss(scores / point[0].exp(), rows)
                gradient += torch.autograd.grad(loss, point)[0]
                total = total.detach() + loss.detach()
            return total.item(), gradient.numpy()

        log_temperature = math.log(start.temperature)
        free = self._temperature is None
        low, high = (length / unit for length in _LENGTH_RANGE)
        lengths = (2 * start.radius).sqrt() if self._geometry[0] == "kl" else start.radius
        result = minimize(
            objective,
            np.array([log_temperature, *(lengths / unit).clamp(min=low).tolist()]),
            jac=True,
            method="L-BFGS-B",
            bounds=[_LOG_TEMPERATURE_RANGE if free else (log_temperature,) * 2]
            + [(low, high)] * len(lengths),
            options={"maxfun": 30, "ftol": 1e-7},
        )
        if not result.fun < start.loss:
            return start
        found = torch.from_numpy(result.x[1:])
        lengths = torch.where(found > low, found * unit, 0).clamp(max=_LENGTH_RANGE[1])
        temperature = math.exp(result.x[0]) if free else start.temperature
        return Calibration(result.fun, self._to_radius(lengths), temperature)

    def _at_best_temperature(
        self, distances: Distances, radius: Tensor, penalty: float
    ) -> Calibration:
        scores = torch.cat([self._scores(distances, radius, rows) for rows in self._chunks()], 1)
        temperature = self._temperature or math.exp(self._best_log_temperature(scores))
        penalty += self._temperature_penalty(math.log(temperature))
        loss = self._log_loss(scores / temperature, slice(None)).item()
        return Calibration(loss + penalty, radius, temperature)

    def _best_log_temperature(self, scores: Tensor) -> float:
        """Damped Newton steps, from a temperature at which no typical row is at the loss's cap."""
        labels = self._folds.labels[None]
        best = scores[self._present].topk(2, dim=0).values
        log_temperature, limit = math.log1p((best[0] - best[1]).median().item() / 2), 1.5
        scores = (scores - scores.gather(0, labels)) * self._present.unsqueeze(1)
        for _ in range(20):
            logits = scores * math.exp(-log_temperature)
            proba = (logits + self._log_prior).softmax(0)
            correct = proba.gather(0, labels)[0]
            weights = self._weights * correct / (correct + math.exp(-_LARGEST_LOSS))
            mean = proba.mul_(logits).sum(0)
            variance = proba.mul_(logits).sum(0) - mean.square()
            pull = (mean @ weights).item()
            gap, stiffness = self._temperature_prior(log_temperature)
            curvature = (variance @ weights).item() + max(pull, 0) + stiffness
            step = max(-limit, min((pull - stiffness * gap) / curvature, limit))
            log_temperature, limit = log_temperature + step, limit * 0.9
            if abs(step) < 1e-2:
                break
        return log_temperature

    def _temperature_prior(self, log_temperature: Any) -> tuple[Any, float]:
        """The distance from the expected value, and the prior's precision on that side."""
        gap = log_temperature - self._expected_log_temperature
        return gap, (_COOLING if gap < 0 else _WARMING) ** -2

    def _temperature_penalty(self, log_temperature: Any) -> Any:
        gap, stiffness = self._temperature_prior(log_temperature)
        return stiffness * gap**2 / 2

    def _chunks(self) -> Iterator[slice]:
        size = max(_CHUNK_ELEMENTS // len(self._log_prior), 1)
        return (slice(start, start + size) for start in range(0, len(self._weights), size))

    def _scores(self, distances: Distances, radius: Tensor, rows: slice) -> Tensor:
        log_det = distances.log_det[:, self._folds.fold_of_row[rows]]
        ball = Ball(radius, *self._geometry)
        if not radius.requires_grad and not radius.any():
            ball = Ball(radius, "fisher_rao", "mean")  # the cheapest way to the plain density
        return log_prob_of_distances(distances.q[:, rows], log_det, self._n, ball)

    def _log_loss(self, tempered: Tensor, rows: slice) -> Tensor:
        log_proba = (tempered + self._log_prior).log_softmax(0)
        correct = log_proba.gather(0, self._folds.labels[None, rows])[0]
        return -correct.logaddexp(correct.new_tensor(-_LARGEST_LOSS)) @ self._weights[rows]

    def _to_radius(self, lengths: Tensor) -> Tensor:
        return lengths.square() / 2 if self._geometry[0] == "kl" else lengths


def _length_penalty(length: Any) -> Any:
    return (length / _MEAN_LENGTH) ** 2 / 2


def expected_temperature(rows: float, n_classes: int, n: int) -> float:
    """Estimated Gaussians are the more overconfident, the more features there are to a row."""
    return 1 + 2 * n / (max(rows - n_classes, 0) + 1)
