"""The frozen form of a linear term."""

from typing import Any

import torch
from torch import Tensor, nn

from .._reading.backbones import evaluating
from .._saving.linear_layers import FrozenLinear, linear_logits


def frozen_linear(layer: Any, n: int, like: Tensor) -> FrozenLinear:
    """A layer that was wrapped or hooked is asked what it does to each axis."""
    is_plain = type(layer) is nn.Linear and "forward" not in vars(layer)
    if is_plain and not (layer._forward_hooks or layer._forward_pre_hooks):
        weight, bias = layer.weight, layer.bias
    else:
        axes = torch.eye(n + 1, n, dtype=like.dtype, device=like.device)
        with evaluating(layer):
            logits = linear_logits(layer, axes)
        weight, bias = (logits[:n] - logits[n]).T, logits[n]
    return FrozenLinear(*(t.detach().to(like, copy=True).contiguous() for t in (weight, bias)))
