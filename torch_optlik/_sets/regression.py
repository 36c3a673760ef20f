"""The fit of one linear term: a logistic regression, whose penalty held-out sets choose."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._held_out.logistic import LogisticSolver
from .held_out import HeldOutSets
from .linear_term import LinearTerm
from .reduction import ReducedSets
from .terms import floored

# These are tried in turn, until the loss rises. They suit features of a mean squared length of 1.
_PENALTIES = 3.0, 0.3, 0.03, 0.003, 0.0003
_UNTUNED_PENALTY = 0.03  # This serves if too few sets could be held out.
_LEAST_LENGTH = 1e-4  # Features that differ by rounding alone must not be magnified.


class FittedTerm(NamedTuple):
    """A linear term that was fitted on all training sets, and how its folds did."""

    reference: Tensor
    weight: Tensor  # (C, n_features)
    bias: Tensor  # (C,)
    logits: Tensor  # (m, C), floored: of the held-out sets, each from a fit without it
    loss: float  # their total, in nats, under the best factor on them


def fit_linear_term(
    term: LinearTerm, sets: ReducedSets, held_out: HeldOutSets, floor: Tensor, correlates: bool
) -> FittedTerm:
    """Fit the term alone, without each fold and on all training sets, which come first."""
    labels = held_out.training.labels
    count = len(labels)
    reference = term.fit_reference(sets.take(slice(count)), labels, correlates)
    x = features_of(term, sets, reference)
    center = x[:count].mean(0)
    x -= center
    length = max(torch.linalg.vector_norm(x[:count]).item() / math.sqrt(count), _LEAST_LENGTH)
    x /= length

    class_shares = labels.bincount(held_out.training.weights) / count
    regression = LogisticSolver(x[:count], labels, class_shares)

    def fitted_with(penalty: float) -> FittedTerm:
        maps = regression.solve(penalty, held_out.fit_weights)
        scores = held_out.across_folds(lambda affine, index: affine(x[index].double()).T, maps)
        logits = floored(scores, floor)
        # The layer takes the features as they are, so it must centre and scale them itself.
        final = maps[-1]
        bias = final.bias - final.weight @ center.double() / length
        return FittedTerm(reference, final.weight / length, bias, logits, held_out.loss(logits))

    if not held_out.can_weigh:
        return fitted_with(_UNTUNED_PENALTY)
    best = fitted_with(_PENALTIES[0])
    for penalty in _PENALTIES[1:]:
        candidate = fitted_with(penalty)
        if candidate.loss > best.loss:
            break
        best = candidate
    return best


def features_of(term: LinearTerm, sets: ReducedSets, reference: Tensor) -> Tensor:
    """Return the term's features of all the sets, in float32."""
    return torch.cat([term.features(block, reference).float() for block in sets.in_blocks()])
