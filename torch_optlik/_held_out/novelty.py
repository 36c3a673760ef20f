"""From a sample's signals to its p-value, the share of held-out samples that looked stranger.

A classifier describes each sample by five signals:

0. The distance to the nearest class, transformed to be about normal.
1. The relative distance, which is that distance less the one under a single Gaussian of all rows.
2. How little the top logit stands out.
3. and 4. Two log lengths, which are strange if they are either too large or too small.

A signal that a classifier lacks is 0. The five are standardised, and joined into one number, the
*strangeness*. The calibration is the distribution of that number over the held-out samples.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# These pick columns of the signals.
_DISTANCE = slice(0, 1)
_BLENDED = slice(0, 3)
_LENGTHS = slice(3, 5)

# The distribution is stored at this many points, and is linear between them.
_KNOTS = 129
# The relative distance and the top logit have these weights in the blend, beside 1 for the
# distance. They tell an embedding's classes from their neighbours, but on a table they only blur
# the distance, so they are scaled by how much the data look like an embedding.
_RELATIVE_WEIGHT = 0.5
_LOGIT_WEIGHT = 0.75
# The distance, or a length, takes the blend's place if it exceeds it by this many deviations.
_DISTANCE_MARGIN = 1.0
_LENGTH_MARGIN = 2.5


class NoveltyCalibration(NamedTuple):
    """What the held-out samples' signals looked like. It holds none of the samples."""

    mean: Tensor  # (5,), of each signal
    deviation: Tensor  # (5,)
    blend: Tensor  # (3,), the weights of the first three signals, once they are standardised
    surprise: Tensor  # (), in nats, of a new value in a column that did not vary
    knots: Tensor  # rising values of the strangeness
    tails: Tensor  # the share of samples beyond each knot

    @classmethod
    def gaussian(cls, n: int, like: Tensor) -> "NoveltyCalibration":
        """Return the calibration that holds if the classes are exactly Gaussian, in n features.

        It uses the distance alone. The squared distance is then χ², and its cube root is about
        normal, with the mean and the deviation that Wilson and Hilferty gave.
        """
        mean = n ** (1 / 3) * (1 - 2 / (9 * n))
        deviation = n ** (1 / 3) * math.sqrt(2 / (9 * n))
        knots = torch.linspace(-4, 4, _KNOTS, dtype=torch.float64, device="cpu")
        return cls(
            mean=like.new_tensor([mean, 0, 0, 0, 0]),
            deviation=like.new_tensor([deviation, 1, 1, 1e3, 1e3]),  # No length is then strange.
            blend=like.new_tensor([1, 0, 0]),
            surprise=like.new_tensor(0),
            knots=like.new_tensor(knots.tolist()),
            tails=like.new_tensor(torch.special.ndtr(-knots).tolist()),
        )

    @classmethod
    def of(
        cls, held_out: Tensor, differs: Tensor, weights: Tensor, embedding_likeness: float
    ) -> "NoveltyCalibration":
        """Return the calibration that the held-out samples give.

        Args:
            held_out: their signals, (m, 5).
            differs: whether each has a new value in a column that did not vary, (m,).
            weights: their weights, which sum to the number of independent samples.
            embedding_likeness: from 0 for a table's few columns to 1 for an embedding's hundreds.
        """
        size = weights.sum()
        # The extremes are clipped, since a corrupt sample must not set the scale.
        low, high = held_out.quantile(held_out.new_tensor([0.01, 0.99]), 0, interpolation="nearest")
        clipped = held_out.clamp(low, high)
        mean = weights @ clipped / size
        deviation = (weights @ (clipped - mean).square() / size).sqrt()
        deviation = deviation.maximum(1e-4 * mean.abs()).clamp(min=1e-4)
        deviation[_LENGTHS].clamp_(min=0.01)  # All the samples may have had the same length.

        blend = held_out.new_tensor(
            [1, embedding_likeness * _RELATIVE_WEIGHT, embedding_likeness * _LOGIT_WEIGHT]
        )
        blended = ((clipped - mean) / deviation)[:, _BLENDED] @ blend
        blend /= blended.std(correction=0).clamp(min=0.5)
        # The chance of a new value in such a column follows Laplace's rule of succession.
        surprise = ((size + 2) / (weights @ differs.double() + 1)).log()

        # The strangeness needs no knots, and gives them.
        no_knots = mean.new_empty(0)
        draft = cls(mean, deviation, blend, surprise, knots=no_knots, tails=no_knots)
        strangeness, order = draft._strangeness(held_out, differs).clamp(max=1e30).sort()
        tails = 1 - weights[order].cumsum(0) / (size + 1)
        # A cosine spaces the knots, so that they crowd at both ends.
        quantiles = (1 - torch.linspace(0, math.pi, _KNOTS, dtype=torch.float64).cos()) / 2
        index = (quantiles * (len(order) - 1)).round().long()
        return draft._replace(knots=strangeness[index], tails=tails[index])

    def p_value(self, found: Tensor, differs: Tensor | None = None) -> Tensor:
        """Return the p-values (m,) of samples whose signals (m, 5) were `found`.

        `differs` tells whether each has a new value in a column that did not vary.
        """
        calibration = NoveltyCalibration(*(part.to(found) for part in self))
        strangeness = calibration._strangeness(found, differs)
        knots = calibration.knots
        tails = calibration.tails
        # Counting the lower knots stands in for `searchsorted`, which ONNX lacks.
        right = (knots < strangeness.unsqueeze(1)).sum(1).clamp(1, _KNOTS - 1)
        left = right - 1
        width = (knots[right] - knots[left]).clamp_min(1e-12)
        between = tails[left].lerp(tails[right], (strangeness - knots[left]) / width)
        # Outside the knots the p-value moves so slowly that it never reaches 0 or 1 by rounding,
        # and so goes on ranking the samples.
        above = tails[-1] / (1 + strangeness - knots[-1])
        below = 1 - (1 - tails[0]) / (1 + knots[0] - strangeness)
        p_values = torch.where(strangeness < knots[0], below, between)
        return torch.where(strangeness > knots[-1], above, p_values)

    def length_penalty(self, lengths: Tensor) -> Tensor:
        """Return the nats (m,) by which unusual log lengths (m, 2) should lower a log-density.

        The penalty is 0 for ordinary lengths, and grows as a normal tail does beyond them.
        """
        z = (lengths - self.mean[_LENGTHS].to(lengths)) / self.deviation[_LENGTHS].to(lengths)
        excess = (z.abs().amax(-1) - 2 * _LENGTH_MARGIN).relu()
        return excess.square() / 2

    def _strangeness(self, found: Tensor, differs: Tensor | None) -> Tensor:
        """Join each sample's signals (m, 5) into one number, in about standard deviations."""
        z = (found - self.mean) / self.deviation
        blended = (z[:, _BLENDED] * self.blend).sum(1)
        blended = blended.nan_to_num(nan=-math.inf, posinf=math.inf, neginf=-math.inf)
        # A huge row has a huge top logit, which could hide its distance in the blend. So the
        # distance also counts alone, as each length does.
        distance = z[:, _DISTANCE] - _DISTANCE_MARGIN
        lengths = z[:, _LENGTHS].abs() - _LENGTH_MARGIN
        strangeness = blended.maximum(torch.cat([distance, lengths], 1).amax(1))
        if differs is None:
            return strangeness
        with_new_value = torch.nn.functional.softplus(strangeness) + self.surprise
        return torch.where(differs, with_new_value, strangeness)
