"""The loss of held-out rows, and the weights of the logits that minimise it.

Losses are totals in nats, so a prior is just one more term, and matters less as rows grow.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._estimation import brier
from .folds import Folds

_LARGEST_LOSS = 15.0  # of one row, or a single corrupt one would choose every setting


class Prior(NamedTuple):
    """On the logarithm of a weight: normal, with a deviation for each side."""

    expected: float
    below: float
    above: float

    def slope_and_curvature(self, log_weight: Any) -> tuple[Any, float]:
        gap = log_weight - math.log(self.expected)
        curvature = (self.below if gap < 0 else self.above) ** -2
        return gap * curvature, curvature

    def penalty(self, log_weight: Any) -> Any:
        slope, curvature = self.slope_and_curvature(log_weight)
        return slope**2 / curvature / 2


class SignedPrior(NamedTuple):
    """On a weight of either sign: normal, about 0."""

    deviation: float

    def slope_and_curvature(self, weight: float) -> tuple[float, float]:
        return weight / self.deviation**2, self.deviation**-2

    def penalty(self, weight: float) -> float:
        return (weight / self.deviation) ** 2 / 2


Priors = Sequence[Prior | SignedPrior]


class Verdict(NamedTuple):
    weights: list[float]
    losses: Tensor  # (m,), each row's part of the total
    penalty: float

    @property
    def total(self) -> float:
        return self.losses.sum().item() + self.penalty

    def beats(self, other: "Verdict", nats: float = 1.0, errors: float = 0.0) -> bool:
        """Whether the loss is lower by so many nats, plus so many standard errors of the gain."""
        gains = other.losses - self.losses
        return gains.sum().item() > nats + errors * gains.std().item() * math.sqrt(len(gains))


class Judge:
    def __init__(self, folds: Folds, class_weights: Tensor, brier_share: float) -> None:
        """The Brier score takes that share of the loss, and the log loss the rest."""
        self.folds, self.present, self.brier_share = folds, class_weights > 0, brier_share
        # Many pairs are worth the speed of float32.
        small = len(class_weights) * len(folds.labels) <= 2**16
        self.dtype = torch.float64 if small else torch.float32
        self.log_prior = (class_weights / class_weights.sum()).log().unsqueeze(1).to(self.dtype)

    def losses(self, logits: Tensor) -> Tensor:
        """For logits (C, m) without the prior."""
        return self._losses((logits + self.log_prior).log_softmax(0))

    def weigh(
        self, parts: Sequence[Tensor], priors: Priors, fixed: Tensor | None = None
    ) -> Verdict:
        """Weights for the logits `parts`, which are added to any `fixed` ones.

        It takes damped Newton steps in the signed weights, and in the logarithms of the others.
        """
        offset = self.log_prior if fixed is None else self.log_prior + self._margins(fixed)
        if not parts:
            return Verdict([], self._losses(offset.log_softmax(0)), 0.0)
        margins = torch.stack([self._margins(part) for part in parts])
        signed = torch.tensor([isinstance(prior, SignedPrior) for prior in priors])

        def evaluate(point: Tensor) -> tuple[Verdict, Tensor]:
            weights = torch.where(signed, point, point.exp())
            logits = torch.tensordot(weights.to(self.dtype), margins, 1).add_(offset)
            log_proba = logits.log_softmax(0)
            penalty = sum(p.penalty(at) for p, at in zip(priors, point.tolist(), strict=True))
            return Verdict(weights.tolist(), self._losses(log_proba), penalty), log_proba

        point = torch.tensor(list(map(self._start, margins, priors)), dtype=torch.float64)
        verdict, log_proba = evaluate(point)
        for _ in range(30):
            step, gain = self._newton_step(point, margins, log_proba, priors, signed)
            if not gain > 0.005:
                break
            for length in (2.0**-k for k in range(6)):
                if (trial := evaluate(point + length * step))[0].total < verdict.total:
                    break
            else:
                break
            point, (verdict, log_proba) = point + length * step, trial
        return verdict

    def _start(self, margins: Tensor, prior: Prior | SignedPrior) -> float:
        """Cool enough that no typical row's loss is at its cap, where it would have no slope."""
        if isinstance(prior, SignedPrior):
            return 0.0
        sample = margins[self.present, :: max(margins.shape[1] // 200, 1)]
        best = sample.topk(2, dim=0).values
        return math.log(min(prior.expected, 4 / max((best[0] - best[1]).median().item(), 1e-30)))

    def _newton_step(
        self, point: Tensor, margins: Tensor, log_proba: Tensor, priors: Priors, signed: Tensor
    ) -> tuple[Tensor, float]:
        first, second = (
            rows.double() @ self.folds.weights for rows in self._derivatives(margins, log_proba)
        )
        scale = torch.where(signed, 1, point.exp())
        pairs = zip(priors, point.tolist(), strict=True)
        slope, curvature = point.new_tensor([p.slope_and_curvature(at) for p, at in pairs]).T
        gradient = scale * first + slope
        hessian = second * scale.outer(scale) + (curvature + gradient.abs() * ~signed).diag()
        # Huge logits can round the priors' curvature away. A step that is not finite is not taken.
        step = -torch.linalg.solve_ex(hessian, gradient).result
        return step, -(gradient @ step).item()

    def _derivatives(self, margins: Tensor, log_proba: Tensor) -> tuple[Tensor, Tensor]:
        """Of each row's loss by the K weights: (K, m), and Gauss and Newton's (K, K, m)."""
        # The bounds keep denormal numbers, which are slow, out of the products.
        proba = torch.threshold(log_proba.clamp_min(-31).exp_(), 1e-13, 0)
        correct = proba.gather(0, self.folds.labels[None])[0]
        below_cap = correct / (correct + math.exp(-_LARGEST_LOSS))
        weighted = margins * proba
        mean = weighted.sum(1)
        first = mean * below_cap
        second = (_products(weighted, margins) - mean.double() * mean.unsqueeze(1)) * below_cap
        if self.brier_share:
            slopes = brier.slopes(proba, self.folds.labels[None])
            first = first.lerp((margins * slopes).sum(1), self.brier_share)
            changes = weighted - proba * mean.unsqueeze(1)  # of the probabilities
            second = second.lerp(brier.CURVATURE * _products(changes, changes), self.brier_share)
        return first, second

    def _margins(self, logits: Tensor) -> Tensor:
        """Measured from each row's own class, where float32 loses nothing."""
        margins = logits - logits.gather(0, self.folds.labels[None])
        return margins.clamp_(-1e12, 1e12).to(self.dtype)

    def _losses(self, log_proba: Tensor) -> Tensor:
        correct = log_proba.gather(0, self.folds.labels[None])[0].double()
        losses = -correct.logaddexp(correct.new_tensor(-_LARGEST_LOSS))
        if self.brier_share:
            scores = brier.scores(log_proba, self.folds.labels[None])[0]
            losses = losses.lerp(scores.double(), self.brier_share)
        return losses * self.folds.weights


def _products(left: Tensor, right: Tensor) -> Tensor:
    """Summed over the classes: two of (K, C, m) -> (K, K, m)."""
    return torch.stack([(left * part).sum(1) for part in right]).double()
