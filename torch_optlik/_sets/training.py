"""The head of a fit: the classes' moments, and then a short training.

A large ball makes the classes' own Gaussians poor centres, and a few steps mend most of that.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from .._gaussians.sets import Sets
from .._heads.trainable import OptimisticHead, head_of
from .._saving.writing import OwnGenerator
from .._support.numerics import runs
from .scaling import class_means, outer_sum

_POOLING, _SHRINKAGE = 0.1, 0.01
_RATE, _BATCH, _SMOOTHING = 0.02, 32, 0.02
_STEPS = 40  # or one pass over the sets, if that takes more
_CHEAP_ROWS = 22  # of spread. A step decomposes matrices of that size, so larger ones get fewer.


def trained_head(
    sets: Sets, labels: Tensor, weights: Tensor, like: OptimisticHead, radius: list[float]
) -> tuple[OptimisticHead, float]:
    """A head with the options of `like`, and the factor that its scores were trained with.

    The sets are in float32, and sorted by label.
    """
    structure = like.covariance_type
    moments = _moments(sets, labels, weights.float(), structure)
    with OwnGenerator():  # `like` may be compiled or wrapped, so it is not asked for its class
        head = head_of(like.divergence).from_moments(*moments, radius, covariance_type=structure)
    log_factor = torch.zeros((), dtype=torch.float32, requires_grad=True)
    parameters = [log_factor, *head.parameters()]
    # The covariances' parameters are stored in small units, so they need larger steps.
    units = [1, *(1 if p is head.loc else head._pace.item() for p in parameters[1:])]
    means, squares = ([torch.zeros_like(p) for p in parameters] for _ in range(2))
    steps = max(_STEPS, len(labels) // _BATCH)
    steps = int(steps * min(_CHEAP_ROWS / sets.spread.shape[1], 1) ** 2.5)
    steps *= steps >= 10  # fewer would only add noise to the moments
    log_shares, chances = labels.bincount(weights).log().float(), (weights / weights.sum()).numpy()
    batches = np.random.RandomState(0).choice(len(labels), (steps, _BATCH), p=chances)
    for step, batch in enumerate(torch.from_numpy(batches)):
        with torch.enable_grad():
            logits = head(sets.take(batch)) * log_factor.exp() + log_shares
            loss = cross_entropy(logits, labels[batch], label_smoothing=_SMOOTHING)
            gradients = torch.autograd.grad(loss, parameters)
        # Adam. torch's own imports its compiler, which takes longer than most fits.
        rate = _RATE * min(2 * (1 - step / steps), 1)
        rate *= math.sqrt(1 - 0.999 ** (step + 1)) / (1 - 0.9 ** (step + 1))
        for k, gradient in enumerate(gradients):
            deviation = squares[k].lerp_(gradient.square(), 0.001).sqrt() + 1e-9
            parameters[k].addcdiv_(means[k].lerp_(gradient, 0.1), deviation, value=-rate / units[k])
    return head, log_factor.exp().item()


def _moments(sets: Sets, labels: Tensor, weights: Tensor, structure: str) -> tuple[Tensor, Tensor]:
    """Pooled a little, and shrunk towards the variance of all rows, which is 1."""
    totals, mixes = labels.bincount(weights), structure != "diag"
    loc = class_means(sets.mean, labels, weights)
    rows = sets.differences(loc[labels]) * weights.sqrt()[:, None, None]
    covariance = outer_sum(rows, mixes) / totals.sum()
    if structure != "tied":
        own = torch.stack([outer_sum(rows[part], mixes) / totals[c] for c, part in runs(labels)])
        covariance = own.lerp(covariance, _POOLING)
    ones = torch.ones_like(loc[0])
    return loc, covariance + _SHRINKAGE * (ones.diag() if mixes else ones)
