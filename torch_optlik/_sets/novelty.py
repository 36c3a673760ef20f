"""How strange a set looks."""

import torch
from torch import Tensor


def signals(distances: Tensor, logits: Tensor, loudness: Tensor) -> Tensor:
    """(b, 5), for a `NoveltyCalibration`, of which sets need three.

    They are the distance to the nearest class, whose square a cube root makes about normal; how
    little the top logit stands out; and how loud the loudest channel was before it was turned down.
    """
    flatness, zeros = logits.mean(1) - logits.amax(1), torch.zeros_like(distances)
    loudest = loudness.flatten(1).amax(1).clamp(1e-6, 1e30).log()
    return torch.stack([distances ** (2 / 3), zeros, flatness, loudest, zeros], 1)


def nearest(features: Tensor, centers: Tensor) -> Tensor:
    """The distances (b,) of the tangent features to the nearest class's mean of them."""
    squares = torch.addmm(centers.square().sum(1), features, centers.T, alpha=-2).amin(1)
    return (squares + features.square().sum(1)).clamp(min=0).sqrt()
