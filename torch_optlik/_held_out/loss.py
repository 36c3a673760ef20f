"""The loss of held-out rows, and the weights of the logits that minimise it.

Losses are totals in nats, so a prior is just one more term, and matters less as rows grow.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from .._support.numerics import quick_dtype

_LARGEST_LOSS = 15.0  # for one row; without a cap, a corrupt one would choose every setting
# With m held-out rows, the logits' weights are halved when their gain over the priors has a
# t-statistic of about this / m.
_T_FOR_HALF_TRUST = 48
_NEGLIGIBLE = 0.01  # nats, of the total


class Prior(NamedTuple):
    """On the logarithm of a positive weight: normal, with a deviation for each side."""

    expected: float
    below: float
    above: float

    def slope_and_curvature(self, log_weight: float) -> tuple[float, float]:
        gap = log_weight - math.log(self.expected)
        curvature = (self.below if gap < 0 else self.above) ** -2
        return gap * curvature, curvature


class SignedPrior(NamedTuple):
    """On a weight of either sign: normal."""

    deviation: float
    expected: float = 0.0

    def slope_and_curvature(self, weight: float) -> tuple[float, float]:
        return (weight - self.expected) / self.deviation**2, self.deviation**-2


class Weighing(NamedTuple):
    weights: list[float]
    losses: Tensor  # (m,), each row's part of the total
    log_loss: float  # the plain mean, with no cap and no smoothing


class Scores(NamedTuple):
    accuracy: float
    log_loss: float
    class_accuracies: Tensor  # (C,), NaN for a class without held-out rows


class HeldOutLoss:
    """The log loss, capped for each row, and with smoothed targets, as in Platt's scaling.

    m rows that are all classed correctly leave an error rate of about ½ / (m + 1) to be expected.
    So each row counts as wrong by that much, which bounds how sure a model can get.
    """

    def __init__(self, labels: Tensor, weights: Tensor, priors: Tensor) -> None:
        """The `weights` sum to the number of independent rows."""
        self._labels, self._weights = labels[None], weights
        # The errors that are put in fall as the priors do, or they would bury a rare class.
        others = (1 - priors / priors.sum())[labels] / (1 - 1 / priors.count_nonzero().clamp(min=2))
        self._smoothing = others / (2 * weights.sum() + 2)
        self._dtype = quick_dtype(len(priors) * len(labels))
        self._log_prior = priors.log().clamp(min=-60).unsqueeze(1).expand(-1, len(labels))
        # A row's own class is left out of its rivals.
        self._offset = self.margins(self._log_prior).scatter_(0, self._labels, -1e30)

    def margins(self, logits: Tensor) -> Tensor:
        """The logits (C, m), measured from each row's own class, where float32 loses nothing."""
        margins = logits - logits.gather(0, self._labels)
        return margins.clamp_(-1e12, 1e12).to(self._dtype)

    def scores(self, parts: Sequence[Tensor], weights: list[float]) -> Scores:
        right = self._weights * (_weighted_sum(self._offset, parts, weights).amax(0) < 0)
        hits, totals = (
            self._labels[0].bincount(w, len(self._offset)) for w in (right, self._weights)
        )
        accuracy, log_loss = hits.sum() / totals.sum(), self.minimise(parts, weights).log_loss
        return Scores(accuracy.item(), log_loss, hits / totals)

    def credibility(self, parts: Sequence[Tensor], weights: list[float]) -> float:
        """From 0 to 1: how much of the rows' gain over the priors alone is more than luck."""
        odds = _weighted_sum(self._offset, parts, weights).logsumexp(0)
        gains = (self._offset.logsumexp(0) - odds).clamp(-_LARGEST_LOSS, _LARGEST_LOSS).double()
        m = self._weights.sum()
        mean = gains @ self._weights / m
        variance = (gains - mean).square() @ self._weights / m
        t_squared = 1 + (m * mean.relu().square() / variance).nan_to_num(0.0, 1e30).item()
        return t_squared / (t_squared + (_T_FOR_HALF_TRUST / m.item()) ** 2)

    def minimise(
        self, parts: Sequence[Tensor], priors: Sequence[Prior | SignedPrior | float]
    ) -> Weighing:
        """Weights for the `margins` in `parts`. A number in place of a prior is a fixed weight.

        It takes damped Newton steps in the signed weights, and in the logarithms of the others.
        """
        fixed = {k: prior for k, prior in enumerate(priors) if isinstance(prior, float)}
        offset = _weighted_sum(self._offset, [parts[k] for k in fixed], list(fixed.values()))
        free = [prior for prior in priors if not isinstance(prior, float)]
        parts = [part for k, part in enumerate(parts) if k not in fixed]
        signed = torch.tensor([isinstance(prior, SignedPrior) for prior in free], dtype=torch.bool)

        def at(point: Tensor) -> _Point:
            weights = torch.where(signed, point, point.exp())
            logits = _weighted_sum(offset, parts, weights.tolist())
            top = logits.amax(0)
            # The floor keeps denormal numbers, which are slow, out of the products.
            rivals = logits.sub_(top).clamp_(min=-40).exp_()
            odds = (total := rivals.sum(0)).double().log() + top
            pulls = [p.slope_and_curvature(at) for p, at in zip(free, point.tolist(), strict=True)]
            losses = self._losses(odds)
            value = losses.sum().item() + sum(slope**2 / bend / 2 for slope, bend in pulls)
            return _Point(point, weights, rivals.div_(total), odds, losses, pulls, value)

        here = at(torch.tensor(list(map(self._start, parts, free)), dtype=torch.float64))
        stack = torch.stack(parts) if parts else offset[:0]
        for _ in range(30 if free else 0):
            step, gain = self._newton_step(here, stack, signed)
            if not gain > _NEGLIGIBLE:
                break
            trials = (at(here.point + step / 2**k) for k in range(6))
            if (lower := next((p for p in trials if p.value < here.value), None)) is None:
                break
            here = lower
        found = iter(here.weights.tolist())
        weights = [fixed[k] if k in fixed else next(found) for k in range(len(priors))]
        log_loss = softplus(here.odds) @ self._weights / self._weights.sum()
        return Weighing(weights, here.losses, log_loss.item())

    def _losses(self, odds: Tensor) -> Tensor:
        """From the log odds against each row's own class."""
        wrong, right = -torch.logaddexp(
            -softplus(torch.stack([odds, -odds])), odds.new_tensor(-_LARGEST_LOSS)
        )
        return wrong.lerp_(right, self._smoothing).mul_(self._weights)

    def _start(self, margins: Tensor, prior: Prior | SignedPrior) -> float:
        """A weight so small that no typical row's loss is at its cap, where it has no slope."""
        if isinstance(prior, SignedPrior):
            return prior.expected
        best = margins[:, :: margins.shape[1] // 100 + 1].topk(2, dim=0).values
        return math.log(min(prior.expected, 4 / max((best[0] - best[1]).median().item(), 1e-30)))

    def _newton_step(self, here: "_Point", parts: Tensor, signed: Tensor) -> tuple[Tensor, float]:
        wrong, right, floor = here.odds.sigmoid(), (-here.odds).sigmoid(), math.exp(-_LARGEST_LOSS)
        bend = wrong * right * self._weights
        slope = bend * ((1 - self._smoothing) / (right + floor) - self._smoothing / (wrong + floor))
        weighted = parts * here.rivals
        mean = weighted.sum(1).double()  # the log odds' derivatives, (K, m)
        # Of the Hessian, only the terms that cannot be negative
        rising = slope.clamp(min=0)
        second = (weighted.mul_(rising.to(parts)).flatten(1) @ parts.flatten(1).T).double()
        second += mean * (bend - rising) @ mean.T
        scale = torch.where(signed, 1, here.weights)
        pull, curvature = scale.new_tensor(here.pulls).T
        gradient = scale * (mean @ slope) + pull
        hessian = second * scale.outer(scale) + (curvature + gradient.abs() * ~signed).diag()
        # Huge logits can round the priors' curvature away. A step that is not finite is not taken.
        step = -torch.linalg.solve_ex(hessian, gradient).result
        return step, -(gradient @ step).item()


class _Point(NamedTuple):
    point: Tensor
    weights: Tensor
    rivals: Tensor  # (C, m), each row's probabilities among the wrong classes
    odds: Tensor  # (m,), the log odds against its own
    losses: Tensor
    pulls: list[tuple[float, float]]  # the priors' slopes and curvatures
    value: float


def _weighted_sum(offset: Tensor, parts: Sequence[Tensor], weights: Sequence[float]) -> Tensor:
    total = offset.clone()
    for part, weight in zip(parts, weights, strict=True):
        total.add_(part, alpha=weight)
    return total
