"""How strange a set looks, which `familiarity` turns into a p-value."""

import torch
from torch import Tensor


def novelty_signals(distances: Tensor, logits: Tensor, loudness: Tensor) -> Tensor:
    """Return the signals (b, 5) that a `NoveltyCalibration` takes. Sets use three of the five.

    They are the distance to the nearest class, whose square a cube root makes about normal; how
    little the top logit stands out; and how loud the loudest channel was before it was turned down.
    """
    flatness = logits.mean(1) - logits.amax(1)
    log_loudest = loudness.flatten(1).amax(1).clamp(1e-6, 1e30).log()
    unused = torch.zeros_like(distances)
    return torch.stack([distances ** (2 / 3), unused, flatness, log_loudest, unused], 1)


def distance_to_nearest(features: Tensor, centers: Tensor) -> Tensor:
    """Return the distances (b,) from the tangent features to the nearest class's mean of them."""
    # The squared distance is |c|² - 2 x·c + |x|², whose last part is the same for all classes.
    least = torch.addmm(centers.square().sum(1), features, centers.T, alpha=-2).amin(1)
    return (least + features.square().sum(1)).clamp(min=0).sqrt()
