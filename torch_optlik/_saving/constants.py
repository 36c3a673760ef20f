"""The base of modules for serving, which hold the constants of scoring and no parameters."""

from collections.abc import Callable, Iterable
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._support.checks import first_failure
from .versioned import VersionedModule


def check_can_be_frozen(module: nn.Module) -> None:
    """Tables and products would spread a broken value, or hide it."""
    for name, parameter in module.named_parameters():
        if first_failure(parameter.isfinite()) is not None:
            raise ValueError(f"freeze needs finite parameters, but {name} holds NaN or infinity")


class ConstantsModule(VersionedModule):
    _is_loading = False

    def __setattr__(self, name: str, value: Any) -> None:
        """Refuse a new radius, since the other constants were computed for the old one."""
        if name == "radius" and not (self._is_loading or self._is_own_radius(value)):
            raise AttributeError(
                "a frozen model keeps its radius. Set the original's, and freeze it anew."
            )
        super().__setattr__(name, value)

    def _is_own_radius(self, value: Any) -> bool:
        """Say if `value` is the radius, moved or cast, as `nn.DataParallel` assigns it."""
        own = self._buffers.get("radius")
        if own is None or not isinstance(value, Tensor) or not value.is_floating_point():
            return False
        return value.equal(own.to(value))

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
        self._is_loading = True  # With assign=True, torch assigns the saved radius.
        try:
            super()._load_from_state_dict(*args, **kwargs)
        finally:
            del self._is_loading
        self._derive()

    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Constants that are rounded one by one no longer agree, so they keep float32 at least."""

        def without_halving(tensor: Tensor) -> Tensor:
            result = function(tensor)
            return tensor.to(result.device) if result.element_size() < 4 else result

        return super()._apply(without_halving, recurse)


def _tables(keys: Iterable[str], prefix: str) -> set[str]:
    return {key for key in keys if key.startswith((f"{prefix}table_", f"{prefix}head.table_"))}
