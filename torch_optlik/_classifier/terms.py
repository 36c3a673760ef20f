"""The kernel step as a module, trainable or frozen."""

from typing import Any

import torch
from torch import Tensor, nn

from .._base.freezing import frozen_linear
from .._fit.estimation.kernel import N_FEATURES, FourierFeatures
from .._saving.linear_layers import linear_layer, linear_logits


class Kernel(nn.Module):
    """A linear function of random Fourier features, which fades to 0 beyond the data."""

    def __init__(self, linear: Any, features: FourierFeatures) -> None:
        super().__init__()
        self.linear = linear
        for name, value in features._asdict().items():
            self.register_buffer(name, value)

    @classmethod
    def fresh(cls, n: int, n_classes: int, like: Tensor) -> "Kernel":
        """Return an unfitted step, with the dtype and the device of `like`."""
        features = FourierFeatures(*(t.to(like) for t in FourierFeatures.standard(n)))
        return cls(linear_layer(N_FEATURES, n_classes, like), features)

    @property
    def features(self) -> FourierFeatures:
        return FourierFeatures(*(getattr(self, name) for name in FourierFeatures._fields))

    def forward(self, rows: Tensor) -> Tensor:
        waves, fade = self.features.waves_and_fade(rows)
        return linear_logits(self.linear, waves) * fade

    @torch.no_grad()
    def reset_parameters(self) -> None:
        self.linear.reset_parameters()
        standard = FourierFeatures.standard(len(self.features.center))
        for buffer, value in zip(self.features, standard, strict=True):
            buffer.copy_(value)

    def frozen(self, like: Tensor) -> "Kernel":
        """Return a copy without parameters, with the dtype and the device of `like`."""
        features = FourierFeatures(*(t.to(like, copy=True) for t in self.features))
        return Kernel(frozen_linear(self.linear, N_FEATURES, like), features)
