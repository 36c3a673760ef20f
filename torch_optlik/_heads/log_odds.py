"""Optimistic likelihood ratios: logits without the large offset that all scores share."""

from typing import Any

import torch
from torch import Tensor, nn

from .._gaussians import DEFAULT_RANK
from .._saving.constants import ConstantsModule, check_can_be_frozen
from .._saving.hugging_face import TrainableModule
from .._saving.versioned import VersionedModule, options_of
from .._support.checks import Radius, as_count, as_number, refuse_robust
from .base import Scorer
from .trainable import Device, OptimisticHead, head_of


class _LogOdds(VersionedModule):
    """What `LogOddsHead` and its frozen form share. The head's last class is the background."""

    head: Scorer
    bias: Tensor

    def forward(self, x: Tensor) -> Tensor:
        """Return the logits: (..., n) -> (..., out_features)."""
        scores = self.head(x)
        return scores[..., :-1] - scores[..., -1:] + self.bias

    @property
    def radius(self) -> Tensor:
        """The radius of each Gaussian, the background last. A trainable head's can be set."""
        radius: Tensor = self.head.radius
        return radius

    @radius.setter
    def radius(self, radius: Radius) -> None:
        refuse_robust(radius)
        if isinstance(radius, str):  # A `KLHead` would recommend "robust", which is refused here.
            raise ValueError(f"radius must be a number, or one for each Gaussian; got {radius!r}")
        self.head.radius = radius

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}"

    def _options(self) -> dict[str, Any]:
        return options_of(self.head) | {"n_classes": self.n_classes}


class LogOddsHead(_LogOdds, TrainableModule):
    r"""A head for any loss that `nn.Linear` takes, sigmoid losses included.

    .. math:: \mathrm{logit}_c(x) = \mathrm{score}_c(x) - \mathrm{score}_\mathrm{bg}(x) + b_c

    The scores of `FisherRaoHead` and `KLHead` are log-densities, which share a large offset that
    only a softmax cancels. Here the score of one more optimistic Gaussian, the background, cancels
    it. So the logits also suit several labels a row, masking by a constant, and bfloat16.

    Args:
        in_features: the number of features n.
        out_features: the number of logits, which may be 1.
        radius: one number, for all the Gaussians.
        divergence: "fisher_rao" or "kl".
        ambiguity, covariance_type, rank, learn_radius: as for `FisherRaoHead`.

    Attributes:
        head: the `FisherRaoHead` or `KLHead` of all the Gaussians, the background last.
        bias: (out_features,).

    Shape:
        (..., n) -> (..., out_features), in float32 at least. A row whose squared distance overflows
        gets NaN.

    Example:
        >>> logits = LogOddsHead(8, 1)(torch.randn(5, 8))
        >>> nn.functional.binary_cross_entropy_with_logits(logits, torch.ones(5, 1)).item() < 3
        True
    """

    head: OptimisticHead

    def __init__(
        self,
        in_features: int,
        out_features: int,
        radius: float = 0.5,
        *,
        divergence: str = "fisher_rao",
        ambiguity: str = "covariance",
        covariance_type: str = "lowrank",
        rank: int = DEFAULT_RANK,
        learn_radius: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        refuse_robust(radius)
        self.n_classes = as_count("out_features", out_features)
        self.head = head_of(divergence)(
            in_features,
            self.n_classes + 1,
            as_number("radius", radius),
            ambiguity=ambiguity,
            covariance_type=covariance_type,
            rank=rank,
            learn_radius=learn_radius,
            device=device,
            dtype=dtype,
        )
        self.in_features = self.head.in_features
        self.bias = nn.Parameter(self.head.base_radius.new_zeros(self.n_classes))
        self._register_buffers(self.head.base_radius)

    def reset_parameters(self) -> None:
        """Start again, from a fresh `head` and a bias of 0."""
        self.head.reset_parameters()
        nn.init.zeros_(self.bias)
        self._reset_buffers()

    def freeze(self) -> "FrozenLogOdds":
        """Return a `FrozenLogOdds`, which gives the same logits from constants computed once."""
        return FrozenLogOdds(self)


class FrozenLogOdds(ConstantsModule, _LogOdds):
    """What `LogOddsHead.freeze` makes. It gives the same logits."""

    def __init__(self, model: LogOddsHead) -> None:
        super().__init__()
        check_can_be_frozen(model)
        self.in_features = model.in_features
        self.n_classes = model.n_classes
        self.head = model.head.freeze()
        self._keep({"bias": model.bias}, self.head.loc)
