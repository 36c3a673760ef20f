"""The frozen form of a linear term, whose layer a user may have wrapped, hooked or quantised."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import linear

from .._reading.backbones import evaluating
from .._saving.linear_layers import FrozenLinear, linear_logits
from .._support.checks import first_failure
from .._support.numerics import oblique_axis, without_autocast

_MOST_ELEMENTS = 2**22  # A layer is shown no more numbers at once.


def frozen_linear(layer: Any, n: int, like: Tensor) -> FrozenLinear:
    """Return the map that a layer of n inputs computes, with the dtype and device of `like`."""
    with evaluating(layer):
        if _computes_its_own_weights(layer, n, like):
            weight = layer.weight
            bias = layer.bias
        else:
            weight, bias = _measured_map(layer, n, like)
        # The copies are made in eval mode, in which an adapter may be merged into the weight.
        weight = weight.detach().to(like, copy=True).contiguous()
        bias = bias.detach().to(like, copy=True)
    return FrozenLinear(weight, bias)


def _computes_its_own_weights(layer: Any, n: int, like: Tensor) -> bool:
    """Return whether the layer gives just what its `weight` and `bias` do, on three test rows.

    Most hooks only watch, and then the layer need not be measured, which is slow if it is wide.
    """
    row = oblique_axis(n).to(like)
    rows = torch.stack([row, -row, torch.zeros_like(row)])
    found = linear_logits(layer, rows)  # This call also brings a pruned weight up to date.
    weight = getattr(layer, "weight", None)
    bias = getattr(layer, "bias", None)
    if not (isinstance(weight, Tensor) and isinstance(bias, Tensor)):
        return False
    is_readable = weight.is_floating_point() and weight.device == rows.device
    if not is_readable or weight.shape != (found.shape[1], n):
        return False
    with without_autocast(rows.device):
        expected = linear(rows.to(weight.dtype), weight, bias).to(found)
    return first_failure(found == expected) is None


def _measured_map(layer: Any, n: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return a layer's weight and bias, from what it makes of the origin and of each axis."""
    bias = linear_logits(layer, like.new_zeros(1, n))[0]
    columns = []
    step = max(_MOST_ELEMENTS // n, 1)
    for start in range(0, n, step):
        axes = like.new_zeros(min(step, n - start), n)
        axes.diagonal(start).fill_(1)
        columns.append(linear_logits(layer, axes) - bias)
    return torch.cat(columns).T, bias
