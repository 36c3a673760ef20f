"""A model of how rows get their labels: first a class from the logits, then a label from the class.

    p(class c | row) = softmax(scale × logits + log priors)[c]
    p(label k | row) = Σ_c p(class c | row) × confusion[c, k]

Wrong labels flatten a classifier's logits everywhere, even far from any boundary between classes.
Classes that merely overlap do not. That is how the model tells a steep scale with many errors from
a flat one with none. Errors that follow the features as smoothly as the truth does are invisible.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._held_out.folds import as_effective_number
from ..._support.numerics import quick_dtype

# The prior on the share of wrong labels, in the mean of the classes, is normal in its log odds. Its
# centre is low, so that it takes evidence to doubt the labels.
_EXPECTED_LOG_ODDS = math.log(0.02 / 0.98)
_RATE_DEVIATION = 1.0
# The prior on the logarithm by which one pair of classes is confused more than others is Student's
# t. It holds most pairs near the common rate, and lets a pair go that a few rows speak for.
_PAIR_SCALE = 0.5
_PAIR_DEGREES_OF_FREEDOM = 3
_LOG_SCALE_DEVIATION = 2.0

_FIRST_LOG_ODDS = -2.0  # of a wrong label, where the search starts
_LOWEST_LOGIT = -1e4  # below a row's highest
_MOST_STEPS = 100
_TOLERANCE = 2e-6  # The search stops once a step lowers the objective by less than this share.


class LabelModel(NamedTuple):
    scale: float
    priors: Tensor  # (C,). They also make up for any bias of the logits.
    confusion: Tensor  # (C, C), the chance of each label (column), given the class (row)
    loss: float  # the negative log posterior, by which two fits to the same labels compare

    def class_chances(self, logits: Tensor) -> Tensor:
        """Return each row's chance of each class (m, C), from its logits alone."""
        return _class_chances(logits, self.scale, self.priors.log())

    def label_chances(self, logits: Tensor) -> Tensor:
        """Return each row's chance of each label, (m, C)."""
        return self.class_chances(logits) @ self.confusion


class Population(NamedTuple):
    """All the rows, from which some were picked."""

    logits: Tensor  # (N, C)
    weights: Tensor  # (N,), which sum to 1


class _Parameters(NamedTuple):
    """The unconstrained form of a `LabelModel`."""

    log_scale: Tensor  # ()
    biases: Tensor  # (C,), added to the logits before they are scaled
    log_odds: Tensor  # (), of a wrong label
    label_offsets: Tensor  # (C,), how much more often a label is given wrongly than its share says
    pair_offsets: Tensor  # (C, C), the same for each pair of a class and a label

    def log_priors(self, shares: Tensor) -> Tensor:
        return shares.log() + self.log_scale.exp() * self.biases

    def confusion(self, shares: Tensor, is_trusted: Tensor | None) -> Tensor:
        log_odds = self.log_odds + self.label_offsets + self.pair_offsets
        if is_trusted is not None:
            log_odds = log_odds.masked_fill(is_trusted.unsqueeze(1), _EXPECTED_LOG_ODDS)
        is_right = torch.eye(len(shares), dtype=torch.bool)
        return (log_odds + shares.log()).masked_fill(is_right, 0).softmax(1)

    def negative_log_prior(self, confusion: Tensor, expected_scale: float) -> Tensor:
        mistakes = confusion * (1 - torch.eye(len(confusion)))
        rate = mistakes.sum(1).mean()
        rate_gap = (rate.logit() - _EXPECTED_LOG_ODDS) / _RATE_DEVIATION
        scale_gap = (self.log_scale - math.log(expected_scale)) / _LOG_SCALE_DEVIATION
        standard_normals = [rate_gap, scale_gap, self.biases, self.label_offsets]
        of_normals = sum(part.square().sum() for part in standard_normals) / 2

        freedom = _PAIR_DEGREES_OF_FREEDOM
        pairs = self.pair_offsets / _PAIR_SCALE
        of_pairs = (freedom + 1) / 2 * (pairs.square() / freedom).log1p().sum()
        return of_normals + of_pairs


def as_evidence(weights: Tensor) -> Tensor:
    """Rescale the rows' weights to sum to the number of independent labels that they amount to.

    Equal rows are merged into a heavy one, but each got its label on its own, as in a table of a
    few categories. So a row of k times the least weight counts as k labels.
    """
    least = weights.min().clamp(min=1)
    return as_effective_number(weights, copies=(weights / least).clamp(min=1))


def fit_label_model(
    logits: Tensor,
    shares: Tensor,
    labels: Tensor,
    weights: Tensor,
    expected_scale: float | None,
    is_trusted: Tensor | None = None,
    picked_from: Population | None = None,
) -> LabelModel:
    """Return the likeliest model for these labels (m,), under the priors above.

    Args:
        logits: (m, C), held out, and without log priors.
        shares: (C,), those that the classes are expected to have.
        labels: (m,).
        weights: (m,), from `as_evidence`.
        expected_scale: the centre of the scale's prior, where its search starts. None takes the
            logits and the shares as they are, and fits the confusion alone.
        is_trusted: (C,), the classes whose errors are held at the prior's low rate.
        picked_from: the rows may have been picked from these by their labels. Then the likelihood
            is that of the rows given their labels, and how often each label occurs tells nothing.
    """
    dtype = quick_dtype(logits.numel())
    logits = (logits - logits.amax(1, keepdim=True)).clamp(min=_LOWEST_LOGIT).to(dtype)

    def objective(parameters: _Parameters) -> Tensor:
        log_priors = parameters.log_priors(shares).to(dtype)
        chances = _class_chances(logits, parameters.log_scale.exp(), log_priors)
        confusion = parameters.confusion(shares, is_trusted)
        of_labels = (chances * confusion.to(dtype).T.index_select(0, labels)).sum(1)
        log_likelihood = weights @ of_labels.log().double()
        if picked_from is not None:
            of_all = _class_chances(picked_from.logits, parameters.log_scale.exp(), log_priors)
            label_shares = picked_from.weights @ of_all @ confusion
            log_likelihood = log_likelihood - weights @ label_shares.log()[labels]
        return parameters.negative_log_prior(confusion, expected_scale or 1) - log_likelihood

    units = _units(shares, weights.sum())
    start = _Parameters(*map(torch.zeros_like, units))
    start.log_odds.fill_(_FIRST_LOG_ODDS)
    if expected_scale is None:  # A unit of 0 holds a parameter at its start.
        units.log_scale.zero_()
        units.biases.zero_()
    else:
        start.log_scale.fill_(math.log(expected_scale))
    best = _minimise(objective, start, units)
    return LabelModel(
        scale=best.log_scale.exp().item(),
        priors=best.log_priors(shares).softmax(0),
        confusion=best.confusion(shares, is_trusted),
        loss=objective(best).item(),
    )


def _class_chances(logits: Tensor, scale: Tensor | float, log_priors: Tensor) -> Tensor:
    # The floor keeps denormal numbers, which are slow, out of the products.
    return (scale * logits + log_priors).log_softmax(1).clamp(min=-60).exp()


def _units(shares: Tensor, n_rows: Tensor) -> _Parameters:
    """Return a rough standard error for each parameter. In such units, the search needs few steps.

    About one row in ten is near enough to a boundary, or wrong, to say anything of a parameter.
    """
    of_all_rows = (1 + n_rows / 10).rsqrt()
    of_each_class = (1 + n_rows * shares / 10).rsqrt()
    of_each_pair = shares.new_full((len(shares), len(shares)), _PAIR_SCALE)
    return _Parameters(
        log_scale=of_all_rows / 2,
        biases=of_each_class / 2,
        log_odds=2 * of_all_rows,
        label_offsets=of_each_class,
        pair_offsets=of_each_pair,
    )


def _minimise(
    objective: Callable[[_Parameters], Tensor], start: _Parameters, units: _Parameters
) -> _Parameters:
    """Return the parameters at a minimum, by L-BFGS. A unit of 0 holds one at its start."""
    # This import takes half a second, which only those who ask for an audit should pay.
    from scipy.optimize import minimize

    sizes = [unit.numel() for unit in units]

    def parameters_at(point: Tensor) -> _Parameters:
        fields = zip(start, point.split(sizes), units, strict=True)
        return _Parameters(*(first + step.view_as(unit) * unit for first, step, unit in fields))

    @torch.enable_grad()
    def value_and_gradient(values: Any) -> tuple[float, Any]:
        point = torch.tensor(values, requires_grad=True)
        value = objective(parameters_at(point))
        (gradient,) = torch.autograd.grad(value, point)
        return value.item(), gradient.numpy()

    origin = torch.zeros(sum(sizes), dtype=torch.float64).numpy()
    options = {"maxiter": _MOST_STEPS, "ftol": _TOLERANCE}
    result = minimize(value_and_gradient, origin, method="L-BFGS-B", jac=True, options=options)
    return parameters_at(torch.from_numpy(result.x))
