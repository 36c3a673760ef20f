"""The fit of `SetQDA`: a head from moments, a short training, and a logistic regression.

A large ball makes the classes' own moments a poor choice, so the head must be trained. Held-out
sets say when to stop, and how far to trust it and the regression. The logits are the mean of both.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from .._gaussians.set_scoring import sets_in_a_block
from .._gaussians.sets import Sets
from .._heads.trainable import OptimisticHead, head_of
from .._support.checks import check_no_overflow
from ..functional import class_moments
from .gathering import (
    Gathered,
    center_and_deviation,
    dealt_folds,
    in_fixed_order,
    warn_of_wild_sets,
)
from .tangent import tangent_features, typical_factor

_POOLING, _SHRINKAGE = 0.1, 0.01
_RATE, _BATCH, _SMOOTHING = 0.01, 32, 0.02
# Held-out sets are scored after each round, of half an epoch or so many steps.
_LEAST_STEPS, _MOST_ROUNDS, _LAST_ROUNDS = 16, 8, 3
_LEAST_GAIN = 0.01  # in nats a set, for which another round is worth its time
_INVERSE_PENALTIES = (0.01, 0.1, 1.0, 10.0)


def fitted_state(
    data: Gathered, like: OptimisticHead, dtype: torch.dtype, advance: Callable[[float], object]
) -> dict[str, Tensor]:
    """The entries of a `SetQDA` whose head has the options of `like`. `advance` shows progress."""
    priors = _priors(data.labels, like.n_classes)
    warn_of_wild_sets(data.sets)
    center, deviation = center_and_deviation(data.sets)
    center, is_used = center.to(dtype).double(), deviation > 0
    check_no_overflow(dtype, center)
    log_gain = torch.where(is_used, -deviation.log(), 0).to(dtype)
    gain, (anchor, shift, spread, size) = log_gain.double().exp() * is_used, data.sets
    standardised = Sets((anchor - center) * gain, shift * gain, spread * gain, size)
    data = in_fixed_order(data._replace(sets=standardised))
    sets, labels = Sets(*(part.float() for part in data.sets)), data.labels

    folds = dealt_folds(labels, data.groups)
    judges = folds[0] if folds else torch.zeros_like(labels, dtype=torch.bool)
    head, sharpness = _trained_head(sets, labels, judges, like, priors.log().float(), advance)
    reference = typical_factor(sets, like.covariance_type == "full")
    features = _in_blocks(lambda block: tangent_features(block, reference), sets, 1)
    weight, bias = _regression(features, labels, folds)
    return {f"head.{name}": value for name, value in head.state_dict().items()} | {
        "temperature": priors.new_tensor(2 / sharpness),
        "priors": priors,
        "tangent.weight": weight / 2,
        "tangent.bias": (bias - priors.log()) / 2,
        "_reference": reference,
        "_center": center,
        "_log_gain": log_gain,
        "_used_columns": is_used,
    }


def _priors(labels: Tensor, n_classes: int) -> Tensor:
    counts = labels.bincount(minlength=n_classes).double()
    if n_classes < 2:
        raise ValueError("a fit needs sets of at least two classes, but all have one class")
    if not counts.all():
        missing = int((counts == 0).nonzero()[0])
        raise ValueError(f"y must hold every class from 0 on, but class {missing} has no sets")
    return counts / counts.sum()


def _head_of_moments(sets: Sets, labels: Tensor, like: OptimisticHead) -> OptimisticHead:
    """Each set stands as 2k rows that have its mean and covariance, so all sets weigh the same."""
    mean, spread = sets.mean, sets.spread
    count, structure = spread.shape[1], like.covariance_type
    rows = mean.unsqueeze(1) + math.sqrt(count) * torch.cat([spread, -spread], 1)
    loc, covariance = class_moments(
        rows.flatten(0, 1),
        labels.repeat_interleave(2 * count),
        like.n_classes,
        pooling=_POOLING,
        shrinkage=_SHRINKAGE,
        covariance_type=structure,
    )
    kind = head_of(like.divergence)  # `like` may be compiled or wrapped
    return kind.from_moments(loc, covariance, like.radius.tolist(), covariance_type=structure)


def _trained_head(
    sets: Sets,
    labels: Tensor,
    judges: Tensor,
    like: OptimisticHead,
    log_priors: Tensor,
    advance: Callable[[float], object],
) -> tuple[OptimisticHead, float]:
    """With the factor that calibrates its scores. The last rounds take in the held-out sets too."""
    head = _head_of_moments(sets.take(~judges), labels[~judges], like)
    log_sharpness = torch.zeros((), dtype=torch.float32, requires_grad=True)
    shapes = [parameter for name, parameter in head.named_parameters() if name != "loc"]
    rates = ([head.loc], _RATE), (shapes, _RATE / head._pace.item()), ([log_sharpness], 3 * _RATE)
    optimiser = torch.optim.Adam([{"params": group, "lr": rate} for group, rate in rates])
    steps = max(_LEAST_STEPS, len(labels) // (2 * _BATCH))

    def train(batches: Iterator[Tensor], shares_of_rate: list[float]) -> None:
        for share, batch in zip(shares_of_rate, batches, strict=False):
            for group, (_, rate) in zip(optimiser.param_groups, rates, strict=True):
                group["lr"] = share * rate
            with torch.enable_grad():
                logits = head(sets.take(batch)) * log_sharpness.exp()
                loss = cross_entropy(logits + log_priors, labels[batch], label_smoothing=_SMOOTHING)
                optimiser.zero_grad()
                loss.backward()
            optimiser.step()
            advance(1 / (steps * (_MOST_ROUNDS + _LAST_ROUNDS + 1)))

    batches, least, calibrated = _batches(~judges), math.inf, None
    for _ in range(_MOST_ROUNDS if judges.any() else 0):
        train(batches, [1.0] * steps)
        scores = _in_blocks(head, sets.take(judges), len(log_priors))
        loss, calibrated = _calibrated(scores, labels[judges], log_priors)
        if not loss < least - _LEAST_GAIN:
            break
        least = loss
    falling = np.linspace(1, 0, _LAST_ROUNDS * steps, endpoint=False).tolist()
    train(_batches(torch.ones_like(judges)), falling)
    # Training sets make the factor too large, and a few held-out groups make it noisy.
    trained = log_sharpness.exp().item()
    return head, math.sqrt(trained * (calibrated or trained))


def _batches(chosen: Tensor) -> Iterator[Tensor]:
    """Without end, in a seeded order that is not torch's."""
    index, generator = chosen.nonzero()[:, 0], np.random.RandomState(0)
    while True:
        yield from index[generator.permutation(len(index))].tensor_split(
            max(len(index) // _BATCH, 1)
        )


def _in_blocks(function: Callable[[Sets], Tensor], sets: Sets, n_classes: int) -> Tensor:
    blocks = torch.arange(len(sets.size)).split(sets_in_a_block(sets.spread, n_classes))
    return torch.cat([function(sets.take(block)) for block in blocks])


def _held_out_loss(logits: Tensor, labels: Tensor) -> float:
    """With smoothed targets, as in Platt's scaling: m right answers do not prove certainty."""
    return cross_entropy(logits, labels, label_smoothing=1 / (2 * len(labels) + 2)).item()


def _calibrated(scores: Tensor, labels: Tensor, log_priors: Tensor) -> tuple[float, float]:
    """The least held-out loss over factors of the scores, and that factor."""
    factors = np.geomspace(1e-3, 1e2, 61).tolist()
    return min((_held_out_loss(scores * k + log_priors, labels), k) for k in factors)


def _regression(features: Tensor, labels: Tensor, folds: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The weight and the bias, from all sets, under the penalty that the held-out ones favour."""
    from sklearn.linear_model import LogisticRegression  # too slow to import with the package

    model: Any = LogisticRegression(max_iter=300, warm_start=True)
    x = features.double()

    def solved(inverse_penalty: float, used: Tensor) -> tuple[Tensor, Tensor]:
        with warnings.catch_warnings(action="ignore"):  # an early stop is only a stronger penalty
            model.set_params(C=inverse_penalty).fit(x[used].numpy(), labels[used].numpy())
        weight, bias = torch.tensor(model.coef_), torch.tensor(model.intercept_)
        if len(bias) == 1:  # for two classes, it holds the log odds alone
            return torch.cat([-weight, weight]) / 2, torch.cat([-bias, bias]) / 2
        return weight, bias

    def loss(inverse_penalty: float, fold: Tensor) -> float:
        logits = torch.nn.functional.linear(x[fold], *solved(inverse_penalty, ~fold))
        return _held_out_loss(logits, labels[fold]) * len(logits)

    losses = np.sum([[loss(value, fold) for value in _INVERSE_PENALTIES] for fold in folds], 0)
    best = _INVERSE_PENALTIES[losses.argmin()] if folds else 1.0
    return solved(best, torch.ones_like(labels, dtype=torch.bool))
