"""The fit of the head: the classes' moments, and then a short training.

A large ball makes the classes' own Gaussians poor centres, and a few steps mend most of that.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from .._gaussians.sets import Sets
from .._heads.trainable import OptimisticHead, head_of
from .._saving.writing import OwnGenerator
from .._support.numerics import runs
from .scaling import class_means, outer_sum

_POOLING = 0.1  # A class's covariance starts with this share of the pooled one.
_SHRINKAGE = 0.01  # This is added to its variances. Those of all rows together are 1.
_LEARNING_RATE = 0.02  # It holds for half of the steps, and then falls evenly to 0.
_BATCH_SIZE = 32
_LABEL_SMOOTHING = 0.02  # This keeps the scores from growing without bound on easy sets.
_STEPS = 40  # Training takes so many steps, or one pass over the sets if that is more.
_CHEAP_ROWS = 22  # A step decomposes matrices of a spread's rows, so larger ones get fewer steps.
_LEAST_STEPS = 10  # Fewer would only add noise to the moments, so then there are none.


class TrainedHead(NamedTuple):
    """A head, and the factor on its scores that it was trained with."""

    head: OptimisticHead
    factor: float


def train_head(
    sets: Sets, labels: Tensor, weights: Tensor, like: OptimisticHead, radius: list[float]
) -> TrainedHead:
    """Fit a new head with the options of `like`, on float32 sets that are sorted by label."""
    structure = like.covariance_type
    loc, covariance = _class_moments(sets, labels, weights.float(), structure)
    head_class = head_of(like.divergence)  # `like` itself may be compiled or wrapped.
    with OwnGenerator():
        head = head_class.from_moments(loc, covariance, radius, covariance_type=structure)
    log_factor = torch.zeros((), dtype=torch.float32, requires_grad=True)
    parameters = [log_factor, *head.parameters()]
    # The covariances' parameters are stored in small units, so they need larger steps.
    units = [1 if p is log_factor or p is head.loc else head._pace.item() for p in parameters]
    optimiser = _Adam(parameters, units)

    n_steps = _n_steps(len(labels), spread_rows=sets.spread.shape[1])
    chances = (weights / weights.sum()).numpy()
    batches = np.random.RandomState(0).choice(len(labels), (n_steps, _BATCH_SIZE), p=chances)
    log_class_weights = labels.bincount(weights).log().float()
    for step, batch in enumerate(torch.from_numpy(batches)):
        with torch.enable_grad():
            logits = head(sets.take(batch)) * log_factor.exp() + log_class_weights
            loss = cross_entropy(logits, labels[batch], label_smoothing=_LABEL_SMOOTHING)
            gradients = torch.autograd.grad(loss, parameters)
        optimiser.step(gradients, rate=_LEARNING_RATE * min(2 * (1 - step / n_steps), 1))
    return TrainedHead(head, log_factor.exp().item())


class _Adam:
    """Adam with its usual decays. torch's imports its compiler, which outlasts most fits."""

    def __init__(self, parameters: list[Tensor], units: list[float]) -> None:
        """Start without momentum. Each parameter's steps are divided by its unit."""
        self._parameters = parameters
        self._units = units
        self._means = [torch.zeros_like(parameter) for parameter in parameters]
        self._squares = [torch.zeros_like(parameter) for parameter in parameters]
        self._n_steps = 0

    def step(self, gradients: tuple[Tensor, ...], rate: float) -> None:
        """Move the parameters in place, at this learning rate."""
        self._n_steps += 1
        bias_correction = math.sqrt(1 - 0.999**self._n_steps) / (1 - 0.9**self._n_steps)
        rate *= bias_correction
        for k, gradient in enumerate(gradients):
            mean = self._means[k].lerp_(gradient, 0.1)
            deviation = self._squares[k].lerp_(gradient.square(), 0.001).sqrt() + 1e-9
            self._parameters[k].addcdiv_(mean, deviation, value=-rate / self._units[k])


def _n_steps(n_sets: int, spread_rows: int) -> int:
    """Return the number of training steps, which falls about as fast as a step's cost rises."""
    wanted = max(_STEPS, n_sets // _BATCH_SIZE)
    affordable = int(wanted * min(_CHEAP_ROWS / spread_rows, 1) ** 2.5)
    return affordable if affordable >= _LEAST_STEPS else 0


def _class_moments(
    sets: Sets, labels: Tensor, weights: Tensor, structure: str
) -> tuple[Tensor, Tensor]:
    """Return the classes' means, and their covariances with a little pooling and shrinkage."""
    mixes = structure != "diag"
    totals = labels.bincount(weights)
    loc = class_means(sets.mean, labels, weights)
    rows = sets.differences(loc[labels]) * weights.sqrt()[:, None, None]
    pooled = outer_sum(rows, mixes) / totals.sum()
    if structure == "tied":
        covariance = pooled
    else:
        own = torch.stack([outer_sum(rows[run], mixes) / totals[c] for c, run in runs(labels)])
        covariance = own.lerp(pooled, _POOLING)
    ones = torch.ones_like(loc[0])
    identity = ones.diag() if mixes else ones
    return loc, covariance + _SHRINKAGE * identity
