"""Priors on the settings: what usually works on data of a given size.

A few held-out rows are noisy judges, so the search starts at the likeliest settings, and adds the
negative log prior to each held-out loss. With two rows a class, that is worth over 3 points of
accuracy on embeddings. With many rows it fades, since the loss is a total and the prior is not.
The constants were settled on generated data and on held-out training rows of real data.
"""

import math
from typing import NamedTuple

from torch import Tensor

from ..._gaussians import DEFAULT_RANK
from ..._held_out.loss import LogNormalPrior, NormalPrior
from ..estimation.settings import Settings

# A regression on its own is seldom too unsure, so its weight may fall more easily than it may rise.
REGRESSION_WEIGHT = LogNormalPrior(1.0, 2.0, 0.5)
SIZE_BIAS_WEIGHT = NormalPrior(3.0, expected=4.0)  # beside a regression of full weight
_KERNEL_PENALTY = 1 / 16  # the likeliest, whatever the sizes
_PENALTY_DEVIATION = 2.0  # of the logarithm of a regression's penalty
_LOG_ODDS_DEVIATION = 1.5  # of the shrinkage and of the own weight
_RADIUS_DEVIATION = 5.0


class DataProfile(NamedTuple):
    """All that the hyperpriors and the plan know of the data."""

    n: int
    embedding_likeness: float  # from 0 for a few columns to 1 for hundreds
    narrowest: float  # far below 1 if one class spreads so widely that it sets the pooled variance
    class_sizes: Tensor  # (C,), the effective number of rows of each class that has any
    n_labels: int  # the model's classes, with those that have no rows
    held_out_size: float  # the effective number of held-out rows; 0 if they cannot judge
    keeps_all_rows: bool
    keeps_every_class: bool
    is_interpolated: bool
    has_unlabelled_rows: bool

    @property
    def n_classes(self) -> int:
        return len(self.class_sizes)

    @property
    def size(self) -> float:
        """The effective number of rows."""
        return self.class_sizes.sum().item()

    @property
    def typical_class_size(self) -> float:
        """The harmonic mean of the sizes, since the smallest limit what can be estimated."""
        return 1 / self.class_sizes.reciprocal().mean().item()


class Hyperpriors(NamedTuple):
    """The likeliest values of the settings, and the log odds of their options."""

    own_weight: float
    linear_penalty: float
    inverse_temperature: LogNormalPrior
    log_odds_of_normalize: float
    log_odds_of_diagonal_target: float
    log_odds_of_linear_term: float
    log_odds_of_low_rank_shapes: float
    log_odds_of_full_shapes: float

    @classmethod
    def of(cls, data: DataProfile, rank: int, is_structure_given: bool) -> "Hyperpriors":
        """Return the hyperpriors for data of these sizes."""
        n = data.n
        likeness = data.embedding_likeness
        class_freedom = data.typical_class_size - 1
        pooled_freedom = data.size - data.n_classes + 1
        # Shapes cost time and memory, unless the user's structure has room for them anyway.
        cost_of_shapes = 0.0 if is_structure_given else 1.0
        return cls(
            # An estimate from N rows deserves the weight N / (N + n), give or take.
            own_weight=class_freedom / (class_freedom + n),
            linear_penalty=4.0 ** (likeness - 3),
            # Estimated Gaussians are the more overconfident, the more features there are to a row.
            # So sharpening them needs more evidence than softening.
            inverse_temperature=LogNormalPrior(1 / (1 + 2 * n / pooled_freedom), 3.0, 0.7),
            # With few wide rows, normalising helps by more than those rows can show.
            log_odds_of_normalize=4 * likeness * n / (n + 4 * data.typical_class_size) - 2,
            # A diagonal frees a table of its units, but is n more numbers to estimate.
            log_odds_of_diagonal_target=1 - likeness - 5 * likeness * n / (n + data.size),
            # A regression steadies the Gaussians, except on a small table.
            log_odds_of_linear_term=2 * max(likeness, min(data.size / 100, 1)) - 1,
            # The cost doubles from the default rank to 16 times that, and to full shapes.
            log_odds_of_low_rank_shapes=-cost_of_shapes * (1 + math.log(rank / DEFAULT_RANK, 16)),
            log_odds_of_full_shapes=-2 * cost_of_shapes,
        )

    def negative_log_prior(self, settings: Settings) -> float:
        """Return how unlikely the settings are, in nats and up to a constant."""
        nats = _log_odds_penalty(settings.shrinkage, 1 - self.own_weight, floor=0.01)
        if settings.normalize:
            nats -= self.log_odds_of_normalize
        if settings.target == "diagonal":
            nats -= self.log_odds_of_diagonal_target
        if settings.own_weight > 0:
            nats += self._penalty_of_shapes(settings)
        if settings.linear is not None:
            nats -= self.log_odds_of_linear_term
            nats += _normal(math.log(settings.linear / self.linear_penalty), _PENALTY_DEVIATION)
        if settings.kernel is not None:
            nats += _normal(math.log(settings.kernel / _KERNEL_PENALTY), _PENALTY_DEVIATION)
        if settings.radius > 0:
            nats += 1 + _normal(settings.radius, _RADIUS_DEVIATION)
        # Few held-out rows can hardly show what unlabelled ones gain, so a move gets a head start.
        return nats - 2 * settings.move

    def _penalty_of_shapes(self, settings: Settings) -> float:
        """Return the negative log prior of giving each class a covariance of its own."""
        nats = _log_odds_penalty(settings.own_weight, self.own_weight, floor=1e-3)
        if settings.own_weight <= self.own_weight:
            nats /= 3  # Too much pooling harms less than too little.
        if settings.structure == "lowrank":
            return nats - self.log_odds_of_low_rank_shapes
        return nats - self.log_odds_of_full_shapes


def _log_odds_penalty(weight: float, expected: float, floor: float) -> float:
    """Return the nats of a normal prior on a weight's log odds. All below `floor` count alike."""

    def log_odds(value: float) -> float:
        return math.log((value + floor) / (1 - value + floor))

    return _normal(log_odds(weight) - log_odds(expected), _LOG_ODDS_DEVIATION)


def _normal(gap: float, deviation: float) -> float:
    """Return the negative log-density of a normal distribution, up to a constant."""
    return (gap / deviation) ** 2 / 2
