"""The linear layers inside the classifiers, and their frozen form."""

import torch
from torch import Tensor, nn

from .._support.numerics import without_autocast


class FrozenLinear(nn.Module):
    """A linear layer whose weight and bias are buffers, so that nothing trains them."""

    weight: Tensor
    bias: Tensor

    def __init__(self, weight: Tensor, bias: Tensor) -> None:
        super().__init__()
        self.register_buffer("weight", weight)
        self.register_buffer("bias", bias)

    def forward(self, rows: Tensor) -> Tensor:
        return nn.functional.linear(rows, self.weight, self.bias)


def linear_layer(n: int, n_classes: int, like: Tensor) -> nn.Linear:
    """Return a new `nn.Linear` with the dtype and the device of `like`."""
    layer = nn.Linear(n, n_classes, device=like.device, dtype=like.dtype)
    # Without this flag, Hugging Face's `post_init` would draw the layer's weights anew, while the
    # rest of a fitted model stayed as it was.
    vars(layer)["_is_hf_initialized"] = True
    return layer


def linear_logits(layer: nn.Module, rows: Tensor) -> Tensor:
    """Return the layer's output in the dtype of `rows`, whatever the layer's own dtype is.

    The layer is called as a module, so that hooks and wrappers work.
    """
    tensors = [getattr(layer, "weight", None), *layer.parameters()]
    dtypes = [t.dtype for t in tensors if isinstance(t, Tensor) and t.is_floating_point()]
    # A quantised layer has no floating-point tensors, and takes float32.
    layer_dtype = dtypes[0] if dtypes else torch.float32
    with without_autocast(rows.device):
        logits: Tensor = layer(rows.to(layer_dtype))
    return logits.to(rows.dtype)
