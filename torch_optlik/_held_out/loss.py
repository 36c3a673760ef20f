"""The loss of held-out rows, and the weights of the logits' terms that minimise it.

A classifier's logits are the log priors plus a weighted sum of terms, such as the Gaussians' scores
and a linear function. Here each term is called a *part*, and has the shape (C, m) for m rows.

Losses are totals in nats. So a prior on a weight just adds to the total, and matters less as the
rows grow in number.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from .._support.numerics import quick_dtype

# One row's loss is capped at this. Without a cap, a corrupt row would choose every setting.
_LARGEST_LOSS = 15.0
# With m held-out rows, `credibility` is 1/2 when the logits' gain over the priors has a t-statistic
# of about this number divided by m.
_T_FOR_HALF_TRUST = 48
# Newton's method stops once a step promises to lower the total by less than this many nats.
_NEGLIGIBLE = 0.01
_NEWTON_STEPS = 30  # It takes at most this many steps.
_HALVINGS = 6  # For each step it tries this many lengths, each half the last.


class LogNormalPrior(NamedTuple):
    """A prior on a positive weight. Its logarithm is normal, with a deviation for each side."""

    expected: float  # the likeliest weight
    below: float  # the logarithm's deviation for smaller weights
    above: float  # and that for larger ones

    def slope_and_curvature(self, log_weight: float) -> tuple[float, float]:
        """Return the first two derivatives of the negative log prior, in the log of the weight."""
        gap = log_weight - math.log(self.expected)
        deviation = self.below if gap < 0 else self.above
        curvature = deviation**-2
        return gap * curvature, curvature


class NormalPrior(NamedTuple):
    """A normal prior on a weight that may have either sign."""

    deviation: float
    expected: float = 0.0

    def slope_and_curvature(self, weight: float) -> tuple[float, float]:
        """Return the first two derivatives of the negative log prior, in the weight."""
        return (weight - self.expected) / self.deviation**2, self.deviation**-2


class TermWeights(NamedTuple):
    """The best weights of the parts, and the losses that they give."""

    weights: list[float]
    losses: Tensor  # (m,), each row's share of the total
    log_loss: float  # the plain mean, with no cap and no smoothing


class Scores(NamedTuple):
    """How well the held-out rows were classified, for the report."""

    accuracy: float
    log_loss: float
    class_accuracies: Tensor  # (C,), NaN for a class without held-out rows


class _NewtonIterate(NamedTuple):
    """One choice of the K free weights, with all that a Newton step from it needs."""

    variables: Tensor  # (K,), each signed weight, or the logarithm of a positive one
    weights: Tensor  # (K,)
    rivals: Tensor  # (C, m), each row's probabilities among the wrong classes
    odds: Tensor  # (m,), the log odds against each row's own class
    losses: Tensor  # (m,)
    prior_derivatives: list[tuple[float, float]]  # each prior's slope and curvature
    objective: float  # the total of the losses and the negative log priors


class HeldOutLoss:
    """The log loss, capped for each row, and with smoothed targets, as in Platt's scaling.

    m rows that are all classed correctly leave an error rate of about ½ / (m + 1) to be expected.
    So each row counts as wrong by that much, which bounds how sure a model can get.

    The methods take each part as the `margins` of its logits.
    """

    def __init__(self, labels: Tensor, weights: Tensor, priors: Tensor) -> None:
        """Prepare the loss of these rows, whose `weights` sum to the number of independent ones."""
        self._labels = labels[None]
        self._weights = weights
        # The smoothing's errors fall on the other classes as their priors do, or they would bury a
        # rare class. The ratio of these two shares is 1 if all priors are equal.
        share_of_others = (1 - priors / priors.sum())[labels]
        share_if_equal = 1 - 1 / priors.count_nonzero().clamp(min=2)
        self._smoothing = share_of_others / share_if_equal / (2 * weights.sum() + 2)
        self._dtype = quick_dtype(len(priors) * len(labels))
        log_prior = priors.log().clamp(min=-60).unsqueeze(1).expand(-1, len(labels))
        # Every sum of parts starts from the priors' margins. A row's own class gets a huge negative
        # one, so that a maximum or a sum over the classes is one over its rivals alone.
        self._offset = self.margins(log_prior).scatter_(0, self._labels, -1e30)

    def margins(self, logits: Tensor) -> Tensor:
        """Return the logits (C, m) less that of each row's own class.

        Float32 loses nothing of these differences, however large the logits themselves are.
        """
        margins = logits - logits.gather(0, self._labels)
        return margins.clamp_(-1e12, 1e12).to(self._dtype)

    def scores(self, parts: Sequence[Tensor], weights: list[float]) -> Scores:
        """Return the accuracy and the plain log loss when the parts have these weights."""
        is_right = _weighted_sum(self._offset, parts, weights).amax(0) < 0
        labels = self._labels[0]
        n_classes = len(self._offset)
        hits = labels.bincount(self._weights * is_right, n_classes)
        totals = labels.bincount(self._weights, n_classes)
        return Scores(
            accuracy=(hits.sum() / totals.sum()).item(),
            log_loss=self.minimise(parts, weights).log_loss,  # All the weights are fixed.
            class_accuracies=hits / totals,
        )

    def credibility(self, parts: Sequence[Tensor], weights: list[float]) -> float:
        """Return how much of the gain over the priors alone is more than luck, from 0 to 1."""
        odds = _weighted_sum(self._offset, parts, weights).logsumexp(0)
        gains = (self._offset.logsumexp(0) - odds).clamp(-_LARGEST_LOSS, _LARGEST_LOSS).double()
        m = self._weights.sum()
        mean = gains @ self._weights / m
        variance = (gains - mean).square() @ self._weights / m
        t_squared = 1 + (m * mean.relu().square() / variance).nan_to_num(0.0, 1e30).item()
        return t_squared / (t_squared + (_T_FOR_HALF_TRUST / m.item()) ** 2)

    def minimise(
        self, parts: Sequence[Tensor], priors: Sequence[LogNormalPrior | NormalPrior | float]
    ) -> TermWeights:
        """Return the weights of the parts that minimise the loss, given a prior for each.

        A number in place of a prior is a fixed weight.
        """
        offset = self._offset
        free_parts = []
        free_priors = []
        for part, prior in zip(parts, priors, strict=True):
            if isinstance(prior, float):
                offset = offset.add(part, alpha=prior)
            else:
                free_parts.append(part)
                free_priors.append(prior)
        best = self._newton_search(offset, free_parts, free_priors)

        found = iter(best.weights.tolist())
        weights = [prior if isinstance(prior, float) else next(found) for prior in priors]
        log_loss = softplus(best.odds) @ self._weights / self._weights.sum()
        return TermWeights(weights, best.losses, log_loss.item())

    def _newton_search(
        self, offset: Tensor, parts: list[Tensor], priors: list[LogNormalPrior | NormalPrior]
    ) -> _NewtonIterate:
        """Return the best weights of the parts that are added to `offset`, by damped Newton steps.

        The steps are in the signed weights themselves, and in the logarithms of the others.
        """
        is_signed = torch.tensor([isinstance(p, NormalPrior) for p in priors], dtype=torch.bool)

        def iterate_at(variables: Tensor) -> _NewtonIterate:
            weights = torch.where(is_signed, variables, variables.exp())
            odds, rivals = _odds_and_rivals(_weighted_sum(offset, parts, weights.tolist()))
            losses = self._losses(odds)
            pairs = zip(priors, variables.tolist(), strict=True)
            derivatives = [prior.slope_and_curvature(variable) for prior, variable in pairs]
            # Each negative log prior is a parabola, so its two derivatives give its value.
            penalty = sum(slope**2 / curvature / 2 for slope, curvature in derivatives)
            objective = losses.sum().item() + penalty
            return _NewtonIterate(variables, weights, rivals, odds, losses, derivatives, objective)

        start = [_first_value(part, prior) for part, prior in zip(parts, priors, strict=True)]
        best = iterate_at(torch.tensor(start, dtype=torch.float64))
        if not parts:
            return best
        stacked = torch.stack(parts)
        for _ in range(_NEWTON_STEPS):
            step, gain = self._newton_step(best, stacked, is_signed)
            if not gain > _NEGLIGIBLE:  # A gain of NaN ends the search too.
                break
            for halvings in range(_HALVINGS):
                trial = iterate_at(best.variables + step / 2**halvings)
                if trial.objective < best.objective:
                    break
            else:
                return best  # No length lowers the objective.
            best = trial
        return best

    def _losses(self, odds: Tensor) -> Tensor:
        """Return each row's weighted, capped and smoothed loss, from the log odds against it."""
        uncapped = softplus(torch.stack([odds, -odds]))
        # Adding exp(-_LARGEST_LOSS) to a probability caps its loss smoothly.
        capped = -torch.logaddexp(-uncapped, odds.new_tensor(-_LARGEST_LOSS))
        if_label_is_right, if_label_is_wrong = capped
        return if_label_is_right.lerp_(if_label_is_wrong, self._smoothing).mul_(self._weights)

    def _newton_step(
        self, here: _NewtonIterate, parts: Tensor, is_signed: Tensor
    ) -> tuple[Tensor, float]:
        """Return the Newton step in the variables, and the gain that its slope promises.

        `parts` has the shape (K, C, m). The Hessian keeps only the terms that cannot be negative,
        so that the step leads downhill.
        """
        # These are the derivatives of each row's loss in its log odds.
        wrong = here.odds.sigmoid()
        right = (-here.odds).sigmoid()
        floor = math.exp(-_LARGEST_LOSS)
        smoothing = self._smoothing
        curvature = wrong * right * self._weights
        slope = curvature * ((1 - smoothing) / (right + floor) - smoothing / (wrong + floor))

        # In the weights, the log odds' first derivatives (K, m) are the parts' means over a row's
        # rivals, and their second derivatives are the parts' covariances over them.
        weighted = parts * here.rivals
        mean = weighted.sum(1).double()
        positive_slope = slope.clamp(min=0)
        weighted.mul_(positive_slope.to(parts))
        loss_hessian = (weighted.flatten(1) @ parts.flatten(1).T).double()
        loss_hessian += mean * (curvature - positive_slope) @ mean.T

        # The chain rule leads from the weights to the variables, and the priors are added there.
        scale = torch.where(is_signed, 1, here.weights)
        prior_slope, prior_curvature = scale.new_tensor(here.prior_derivatives).T
        gradient = scale * (mean @ slope) + prior_slope
        diagonal = prior_curvature + torch.where(is_signed, 0, gradient.abs())
        hessian = loss_hessian * scale.outer(scale) + diagonal.diag()
        # Huge logits can round the priors' curvature away. A step that is not finite is not taken.
        step = -torch.linalg.solve_ex(hessian, gradient).result
        return step, -(gradient @ step).item()


def _first_value(margins: Tensor, prior: LogNormalPrior | NormalPrior) -> float:
    """Return the value of a part's variable at which the search starts.

    A positive weight starts so small that no typical row's loss is at its cap, where it has no
    slope. About a hundred rows show the typical gap between the two best classes.
    """
    if isinstance(prior, NormalPrior):
        return prior.expected
    stride = margins.shape[1] // 100 + 1
    first, second = margins[:, ::stride].topk(2, dim=0).values
    typical_gap = max((first - second).median().item(), 1e-30)
    return math.log(min(prior.expected, 4 / typical_gap))


def _odds_and_rivals(margins: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log-sum-exp (m,) and the softmax (C, m) of the margins, which are overwritten."""
    top = margins.amax(0)
    # The floor keeps denormal numbers, which are slow, out of the products.
    rivals = margins.sub_(top).clamp_(min=-40).exp_()
    total = rivals.sum(0)
    odds = total.double().log() + top
    return odds, rivals.div_(total)


def _weighted_sum(offset: Tensor, parts: Sequence[Tensor], weights: Sequence[float]) -> Tensor:
    """Return a new tensor that holds the offset plus each part times its weight."""
    total = offset.clone()
    for part, weight in zip(parts, weights, strict=True):
        total.add_(part, alpha=weight)
    return total
