"""The optional steps that add to the logits, trainable and frozen."""

from typing import Any

import torch
from torch import Tensor, nn

from .._estimation.kernel import N_FEATURES, FourierFeatures
from .._support.numerics import without_autocast


class Kernel(nn.Module):
    """A linear function of random Fourier features, which fades to 0 beyond the data."""

    def __init__(self, linear: Any, features: FourierFeatures) -> None:
        super().__init__()
        self.linear = linear
        for name, value in features._asdict().items():
            self.register_buffer(name, value)

    @classmethod
    def fresh(cls, n: int, n_classes: int, like: Tensor) -> "Kernel":
        linear = nn.Linear(N_FEATURES, n_classes, device=like.device, dtype=like.dtype)
        return cls(linear, FourierFeatures(*(t.to(like) for t in FourierFeatures.standard(n))))

    @property
    def features(self) -> FourierFeatures:
        return FourierFeatures(*(getattr(self, name) for name in FourierFeatures._fields))

    def forward(self, rows: Tensor) -> Tensor:
        waves, fade = self.features(rows)
        return linear_logits(self.linear, waves) * fade

    @torch.no_grad()
    def reset_parameters(self) -> None:
        self.linear.reset_parameters()
        standard = FourierFeatures.standard(len(self.features.center))
        for buffer, value in zip(self.features, standard, strict=True):
            buffer.copy_(value)

    def frozen(self, like: Tensor) -> "Kernel":
        features = FourierFeatures(*(t.to(like, copy=True) for t in self.features))
        return Kernel(FrozenLinear.of(self.linear, N_FEATURES, like), features)


class FrozenLinear(nn.Module):
    """A linear map that is held in buffers."""

    weight: Tensor
    bias: Tensor

    def __init__(self, weight: Tensor, bias: Tensor) -> None:
        super().__init__()
        self.register_buffer("weight", weight)
        self.register_buffer("bias", bias)

    @classmethod
    def of(cls, layer: Any, n: int, like: Tensor) -> "FrozenLinear":
        parts = layer.weight, layer.bias
        copies = (t.detach().to(like, copy=True).contiguous() for t in parts)
        return cls(*copies)

    def forward(self, rows: Tensor) -> Tensor:
        return nn.functional.linear(rows, self.weight, self.bias)


def linear_logits(layer: Any, rows: Tensor) -> Tensor:
    weight, bias = layer.weight.to(rows.dtype), layer.bias.to(rows.dtype)
    with without_autocast(rows.device):
        return torch.nn.functional.linear(rows, weight, bias)
