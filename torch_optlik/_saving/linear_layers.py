"""The linear layers inside the classifiers, and their frozen form."""

import torch
from torch import Tensor, nn

from .._support.numerics import without_autocast


class FrozenLinear(nn.Module):
    """A linear map that is held in buffers."""

    weight: Tensor
    bias: Tensor

    def __init__(self, weight: Tensor, bias: Tensor) -> None:
        super().__init__()
        self.register_buffer("weight", weight)
        self.register_buffer("bias", bias)

    def forward(self, rows: Tensor) -> Tensor:
        return nn.functional.linear(rows, self.weight, self.bias)


def linear_layer(n: int, n_classes: int, like: Tensor) -> nn.Linear:
    layer = nn.Linear(n, n_classes, device=like.device, dtype=like.dtype)
    # Or Hugging Face's `post_init` would draw it anew, and leave the rest of a fitted model.
    vars(layer)["_is_hf_initialized"] = True
    return layer


def linear_logits(layer: nn.Module, rows: Tensor) -> Tensor:
    """It calls the module, so that hooks and wrappers work. A quantised one takes float32."""
    tensors = [getattr(layer, "weight", None), *layer.parameters()]
    dtypes = [t.dtype for t in tensors if isinstance(t, Tensor) and t.is_floating_point()]
    with without_autocast(rows.device):
        logits: Tensor = layer(rows.to(dtypes[0] if dtypes else torch.float32))
    return logits.to(rows.dtype)
