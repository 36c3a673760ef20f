"""What usually works at given sizes. Few held-out rows are noisy judges, so they start here."""

import math
from typing import NamedTuple

from torch import Tensor

from ..._gaussians import DEFAULT_RANK
from ..._held_out.loss import Prior, SignedPrior
from ..estimation.settings import Settings

# On the weights of the logits' parts
REGRESSION = Prior(1.0, 2.0, 0.5)  # alone, a regression is at most as sure as it should be
SIZE_BIAS_WEIGHT = SignedPrior(3.0, expected=4.0)
DEVIATION_IN_A_MEAN = 1.0  # of a log weight, about its equal share

# The likeliest settings, whatever the sizes
_KERNEL_PENALTY = 1 / 16
_SMALL_CLASS_FACTOR = 0.8  # 1 undoes all of a mean's error, but draws in other classes' rows


class Sizes(NamedTuple):
    """All that a plan knows of the data."""

    n: int
    breadth: float  # from 0 for a few columns to 1 for hundreds
    narrowest: float  # far below 1 if one class spreads so widely that it sets the pooled variance
    classes: Tensor  # (C,), how many independent rows each has
    n_labels: int  # the model's classes, with those that have no rows
    held_out: float  # independent rows; 0 if they cannot judge
    has_summed_rows: bool
    lacks_kept_rows: bool  # of some class
    is_interpolated: bool
    has_pool: bool

    @property
    def rows(self) -> float:
        return self.classes.sum().item()

    @property
    def typical(self) -> float:
        """The rows of a class, as the harmonic mean: the smallest limit what can be estimated."""
        return 1 / self.classes.reciprocal().mean().item()


class Beliefs(NamedTuple):
    own_weight: float
    penalty: float
    inverse_temperature: Prior
    for_normalize: float  # the log odds in favour, as for the next two; the last is against
    for_diagonal: float
    for_linear: float
    against_shapes: float

    @classmethod
    def of(cls, sizes: Sizes, has_structure: bool) -> "Beliefs":
        n, breadth, freedom = sizes.n, sizes.breadth, sizes.typical - 1
        return cls(
            # An estimate from N rows deserves the weight N / (N + n), give or take.
            own_weight=freedom / (freedom + n),
            penalty=4.0 ** (breadth - 3),
            # Estimated Gaussians are the more overconfident, the more features there are to a row.
            # So sharpening them needs more evidence than softening.
            inverse_temperature=Prior(
                1 / (1 + 2 * n / (sizes.rows - len(sizes.classes) + 1)), 3.0, 0.7
            ),
            # With few wide rows, normalising helps by more than those rows can show.
            for_normalize=4 * breadth * n / (n + 4 * sizes.typical) - 2,
            # A diagonal frees a table of its units, but is n more numbers to estimate.
            for_diagonal=1 - breadth - 5 * breadth * n / (n + sizes.rows),
            # A regression steadies the Gaussians, except on a small table.
            for_linear=2 * max(breadth, min(sizes.rows / 100, 1)) - 1,
            # Shapes cost time and memory, unless the user's structure has room for them anyway.
            against_shapes=0.0 if has_structure else 1.0,
        )

    def implausibility(self, settings: Settings) -> float:
        """The negative log prior of the settings, up to a constant."""
        nats = _log_odds_penalty(settings.shrinkage, 1 - self.own_weight, 0.01)
        nats -= self.for_normalize * settings.normalize
        nats -= self.for_diagonal * (settings.target == "diagonal")
        if settings.own_weight > 0:
            # Richer shapes cost up to twice as much. Too much pooling harms less than too little.
            is_light = settings.structure == "lowrank"
            size = math.log(settings.rank / DEFAULT_RANK, 16) if is_light else 1
            nats += self.against_shapes * (1 + size)
            gap = _log_odds_penalty(settings.own_weight, self.own_weight, 1e-3)
            nats += gap if settings.own_weight > self.own_weight else gap / 3
        if settings.linear is not None:
            nats += _normal(math.log(settings.linear / self.penalty), 2) - self.for_linear
        if settings.kernel is not None:
            nats += _normal(math.log(settings.kernel / _KERNEL_PENALTY), 2)
        if settings.small_class_factor > 0:
            nats += _normal(settings.small_class_factor - _SMALL_CLASS_FACTOR, 0.3)
        nats += (settings.radius > 0) + _normal(settings.radius, 5)
        # Few held-out rows can hardly show what unlabelled ones gain.
        return nats - 2 * settings.move


def _log_odds_penalty(own_weight: float, expected: float, floor: float) -> float:
    """A normal prior on the log odds of a weight. All weights below `floor` count alike."""
    gap = math.log((own_weight + floor) / (1 - own_weight + floor))
    return _normal(gap - math.log((expected + floor) / (1 - expected + floor)), 1.5)


def _normal(gap: float, deviation: float) -> float:
    return (gap / deviation) ** 2 / 2
