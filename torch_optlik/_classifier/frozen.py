"""Modules for serving, which hold the constants of scoring and no parameters."""

from collections.abc import Callable, Iterable
from dataclasses import fields
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._gaussians import STRUCTURES, scoring
from .._gaussians.base import Gaussians
from .._heads.base import Scorer, nominal_gaussians
from .._saving.versioned import VersionedModule, options_of
from .._solvers.table import Table
from .._support.numerics import without_autocast
from .base import Classifier, Limits, LogitTerms, serving_constants
from .staleness import from_buffers
from .terms import FrozenLinear


class _Constants(VersionedModule):
    def _keep(self, tensors: dict[str, Tensor], like: Tensor) -> None:
        for name, tensor in tensors.items():
            copy = tensor.detach().to(like, copy=True, memory_format=torch.contiguous_format)
            self.register_buffer(name, copy)
        self._register_buffers(like)
        self.eval()

    def _derive(self) -> None:
        """Set the attributes that follow from the buffers' values."""

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        state, prefix, *_ = args
        own, saved = (_tables(keys, prefix) for keys in (self.state_dict(prefix=prefix), state))
        if own - saved and getattr(state.get(prefix + "_header"), "dtype", None) == torch.float64:
            raise ValueError(
                "this state was frozen in float64, and lacks what scoring in float32 needs. Load "
                "it into model.double().freeze(), or freeze the original anew."
            )
        for key in saved - own:  # they serve float32 alone
            del state[key]
        super()._load_from_state_dict(*args, **kwargs)
        self._derive()

    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Constants that are rounded one by one no longer agree, so they keep float32 at least."""

        def without_halving(tensor: Tensor) -> Tensor:
            result = function(tensor)
            return tensor.to(result.device) if result.element_size() < 4 else result

        return super()._apply(without_halving, recurse)


class FrozenHead(_Constants, Scorer):
    """What `freeze` makes of a head. It gives the same scores, and later training passes it by."""

    radius: Tensor

    @torch.no_grad()
    def __init__(self, head: Scorer) -> None:
        super().__init__()
        vars(self).update(options_of(head), solver=head.solver)
        gaussians = _served(head)
        values = {field.name: getattr(gaussians, field.name) for field in fields(gaussians)}
        tensors = {name: value for name, value in values.items() if isinstance(value, Tensor)}
        self._tensor_names = list(tensors)
        self._others = {name: value for name, value in values.items() if name not in tensors}
        self._keep(tensors | {"radius": head.radius}, gaussians.loc)
        # The table is exact to float32 only.
        table = None
        if gaussians.loc.dtype == torch.float32:
            table = scoring.tabulated(gaussians, self._ball(torch.float32))
        self._table_names = [f"table_{name}" for name in Table._fields] if table else []
        self._keep(dict(zip(self._table_names, table or (), strict=True)), gaussians.loc)

    def _score(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        buffers: dict[str, Any] = self._buffers
        if not self._table_names or dtype != torch.float32:
            return super()._score(x, dtype)
        table = Table(*[buffers[name] for name in self._table_names])
        return scoring.log_prob(x, self._gaussians(dtype), table)

    def _gaussians(self, dtype: torch.dtype) -> Gaussians:
        buffers: dict[str, Any] = self._buffers
        tensors = {name: buffers[name] for name in self._tensor_names}
        if tensors["loc"].dtype != dtype:
            tensors = {name: tensor.to(dtype) for name, tensor in tensors.items()}
        return STRUCTURES[self.covariance_type](**tensors, **self._others)

    def _derive(self) -> None:
        gaussians = _served(self)
        self._others = {name: getattr(gaussians, name) for name in self._others}


class FrozenQDA(_Constants, Classifier):
    """What `FlexibleQDA.freeze` makes. It scores and predicts as the original did."""

    @torch.no_grad()
    def __init__(self, model: Classifier, head: FrozenHead) -> None:
        super().__init__()
        self.in_features, self.n_classes = model.in_features, model.n_classes
        self.normalize, self.head, self.linear = model.normalize, head, None
        if model.linear is not None:
            self.linear = FrozenLinear.of(model.linear, self.in_features, head.loc)
        self.kernel = None if model.kernel is None else model.kernel.frozen(head.loc)
        self._keep(dict(model.named_buffers(recurse=False)) | serving_constants(model), head.loc)
        self._derive()

    def _derive(self) -> None:
        self._is_plain = not (self.normalize or self._center.any() or self._log2_gain.any())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if type(self.linear) is nn.Module:  # format 2 held the map in a module without `forward`
            self.linear = FrozenLinear(**dict(self.linear.named_buffers()))

    def _for_head(self, x: Tensor) -> Tensor:
        is_needless = self._is_plain and self.linear is None and self.kernel is None
        return x if is_needless else super()._for_head(x)

    def _logit_terms(self) -> LogitTerms:
        buffers: dict[str, Any] = self._buffers
        return LogitTerms(buffers["_logitterms_offset"], buffers["_logitterms_floor"])

    def _limits(self) -> Limits:
        return from_buffers(Limits, self)


def _tables(keys: Iterable[str], prefix: str) -> set[str]:
    return {key for key in keys if key.startswith((f"{prefix}table_", f"{prefix}head.table_"))}


def _served(head: Scorer) -> Gaussians:
    with without_autocast(head.loc.device):
        return nominal_gaussians(head).for_serving()
