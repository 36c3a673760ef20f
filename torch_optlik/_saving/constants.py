"""The base of modules for serving, which hold the constants of scoring and no parameters."""

from collections.abc import Callable, Iterable
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._support.checks import first_failure
from .versioned import VersionedModule


def check_can_be_frozen(module: nn.Module) -> None:
    """Raise if a parameter is not finite. Tables and products would spread that, or hide it."""
    for name, parameter in module.named_parameters():
        if first_failure(parameter.isfinite()) is not None:
            raise ValueError(f"freeze needs finite parameters, but {name} holds NaN or infinity")


class ConstantsModule(VersionedModule):
    """A frozen module. Its buffers hold constants that were computed from another module.

    The constants must agree with each other. So the radius cannot be set, and a cast to half
    precision leaves them in float32.
    """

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
        """Register copies of the tensors as buffers, in the dtype and on the device of `like`."""
        for name, tensor in tensors.items():
            copy = tensor.detach().to(like, copy=True, memory_format=torch.contiguous_format)
            self.register_buffer(name, copy)
        self._register_buffers(like)
        self.eval()

    def _derive(self) -> None:
        """Set the attributes that follow from the buffers' values."""

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        state, prefix, *_ = args
        self._match_tables(state, prefix)
        self._is_loading = True  # With assign=True, torch assigns the saved radius.
        try:
            super()._load_from_state_dict(*args, **kwargs)
        finally:
            del self._is_loading
        self._derive()

    def _match_tables(self, state: dict[str, Tensor], prefix: str) -> None:
        """Drop saved tables of scores that this module has no use for, and raise if it lacks some.

        Only a module that was frozen in float32 has such tables.
        """
        own = _table_keys(self.state_dict(prefix=prefix), prefix)
        saved = _table_keys(state, prefix)
        saved_dtype = getattr(state.get(prefix + "_header"), "dtype", None)
        if own - saved and saved_dtype == torch.float64:
            raise ValueError(
                "this state was frozen in float64, and lacks what scoring in float32 needs. Load "
                "it into model.double().freeze(), or freeze the original anew."
            )
        for key in saved - own:
            del state[key]

    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Move or cast, but to float32 at least. Constants rounded one by one would disagree."""

        def without_halving(tensor: Tensor) -> Tensor:
            result = function(tensor)
            return tensor.to(result.device) if result.element_size() < 4 else result

        return super()._apply(without_halving, recurse)


def _table_keys(keys: Iterable[str], prefix: str) -> set[str]:
    """Return the keys of a frozen head's table, whether the module is that head or holds it."""
    return {key for key in keys if key.startswith((f"{prefix}table_", f"{prefix}head.table_"))}
