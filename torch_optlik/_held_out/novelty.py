"""From signals of strangeness to a p-value: the share of held-out data that looked stranger."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_KNOTS = 129
# Of the relative distance and the top logit, beside 1 for the distance. They tell apart the classes
# of an embedding from their neighbours, but on a table they only blur the distance.
_BLEND = 0.5, 0.75
# The deviations by which the distance, or a length, must exceed the blend to take its place
_DISTANCE_MARGIN, _LENGTH_MARGIN = 1.0, 2.5


class NoveltyCalibration(NamedTuple):
    """What held-out rows showed. It holds none of them."""

    mean: Tensor  # (5,), of the signals and the lengths
    deviation: Tensor  # (5,)
    blend: Tensor  # (3,)
    surprise: Tensor  # (), in nats, of a value in a column that did not vary
    knots: Tensor  # rising values of the strangeness
    tails: Tensor  # the share of rows beyond each

    @classmethod
    def gaussian(cls, n: int, like: Tensor) -> "NoveltyCalibration":
        """Before any calibration: the χ² tail of the distance, after Wilson and Hilferty."""
        knots = torch.linspace(-4, 4, _KNOTS, dtype=torch.float64, device="cpu")
        values = (
            [n ** (1 / 3) * (1 - 2 / (9 * n)), 0, 0, 0, 0],
            [n ** (1 / 3) * math.sqrt(2 / (9 * n)), 1, 1, 1e3, 1e3],
            [1, 0, 0],
            0,
            knots.tolist(),
            torch.special.ndtr(-knots).tolist(),
        )
        return cls(*map(like.new_tensor, values))

    @classmethod
    def of(
        cls, held_out: Tensor, differs: Tensor, weights: Tensor, breadth: float
    ) -> "NoveltyCalibration":
        """From signals and lengths (m, 5), with weights that sum to the independent rows."""
        size = weights.sum()
        # A corrupt row must not set the scale.
        low, high = held_out.quantile(held_out.new_tensor([0.01, 0.99]), 0, interpolation="nearest")
        tame = held_out.clamp(low, high)
        mean = weights @ tame / size
        deviation = (weights @ (tame - mean).square() / size).sqrt()
        deviation = deviation.maximum(1e-4 * mean.abs()).clamp(min=1e-4)
        deviation[3:].clamp_(min=0.01)  # rows may all have had the same length
        blend = held_out.new_tensor([1, *(breadth * weight for weight in _BLEND)])
        blend /= (((tame - mean) / deviation)[:, :3] @ blend).std(correction=0).clamp(min=0.5)
        surprise = ((size + 2) / (weights @ differs.double() + 1)).log()

        scale = cls(mean, deviation, blend, surprise, mean, mean)
        strangeness, order = scale._strangeness(held_out, differs).clamp(max=1e30).sort()
        tails = 1 - weights[order].cumsum(0) / (size + 1)
        # The knots crowd at both ends.
        steps = (1 - torch.linspace(0, math.pi, _KNOTS, dtype=torch.float64).cos()) / 2
        index = (steps * (len(order) - 1)).round().long()
        return scale._replace(knots=strangeness[index], tails=tails[index])

    def p_value(self, found: Tensor, differs: Tensor | None = None) -> Tensor:
        """For signals and lengths (m, 5). A sample `differs` in a column that did not vary."""
        scale = NoveltyCalibration(*(part.to(found) for part in self))
        strangeness, knots, tails = scale._strangeness(found, differs), scale.knots, scale.tails
        # ONNX has no `searchsorted`.
        right = (knots < strangeness.unsqueeze(1)).sum(1).clamp(1, _KNOTS - 1)
        width = (knots[right] - knots[right - 1]).clamp_min(1e-12)
        inside = tails[right - 1].lerp(tails[right], (strangeness - knots[right - 1]) / width)
        # Tails that fall this slowly do not underflow, and so keep ranking.
        beyond = tails[-1] / (1 + strangeness - knots[-1])
        before = 1 - (1 - tails[0]) / (1 + knots[0] - strangeness)
        inside = torch.where(strangeness < knots[0], before, inside)
        return torch.where(strangeness > knots[-1], beyond, inside)

    def length_penalty(self, lengths: Tensor) -> Tensor:
        """(m, 2) -> (m,): 0 for ordinary lengths, and a normal tail's nats beyond them."""
        z = (lengths - self.mean[3:].to(lengths)) / self.deviation[3:].to(lengths)
        return (z.abs().amax(-1) - 2 * _LENGTH_MARGIN).relu().square() / 2

    def _strangeness(self, found: Tensor, differs: Tensor | None) -> Tensor:
        z = (found - self.mean) / self.deviation
        # A huge row has a huge top logit, which could hide its distance in the blend.
        blended = (z[:, :3] * self.blend).sum(1).nan_to_num(-math.inf, math.inf, -math.inf)
        guards = torch.cat([z[:, :1] - _DISTANCE_MARGIN, z[:, 3:].abs() - _LENGTH_MARGIN], 1)
        strangeness = blended.maximum(guards.amax(1))
        novel = torch.nn.functional.softplus(strangeness) + self.surprise
        return strangeness if differs is None else torch.where(differs, novel, strangeness)
