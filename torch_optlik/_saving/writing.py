"""Making a blank module, and writing a finished fit into a module's own tensors."""

from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

_Module = TypeVar("_Module", bound=nn.Module)

# torch's layers draw their starting values with these functions.
_RANDOM_FILLS = ("uniform_", "normal_", "kaiming_uniform_")


class OwnGenerator(TorchFunctionMode):
    """A context in which layers draw their starting values from a throwaway generator.

    Values that a fit will overwrite should not disturb the user's random numbers. Putting torch's
    generator back afterwards would not do, since that rewinds the draws of other threads too.
    """

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if getattr(function, "__name__", "") in _RANDOM_FILLS:
            kwargs = kwargs | {"generator": kwargs.get("generator") or torch.Generator()}
        return function(*args, **kwargs)


def blank(kind: type[_Module], options: dict[str, Any], device: Any) -> _Module:
    """Return a new module, to be overwritten by a fit or a state. It can be trained afterwards."""
    with OwnGenerator(), torch.inference_mode(False):
        return kind(**options, device="cpu").to(device)


def check_writable(model: nn.Module, names: list[str]) -> None:
    """Raise unless a fit can write into each of the model's tensors with these names."""
    for name in names:
        owner, tensor = _owner_and_tensor(model, name)
        stored = [*owner.parameters(recurse=False), *owner.buffers(recurse=False)]
        if not any(tensor is other for other in stored):
            obstacle = "pruned or parametrised"
        elif type(tensor) not in (Tensor, nn.Parameter):
            obstacle = "sharded"
        elif tensor.is_meta:
            obstacle = "on the meta device"
        else:
            continue
        raise RuntimeError(
            f"fit cannot write {name}, which is {obstacle}. Fit a plain model first, and wrap "
            "or move it afterwards."
        )


@torch.no_grad()
def write(model: nn.Module, state: dict[str, Tensor]) -> None:
    """Copy the state's values into the model's tensors, or raise before any is changed.

    The tensors stay the same objects, so an optimiser that was made earlier still holds them.
    """
    pairs = [(tensor_at(model, name), value) for name, value in state.items()]
    if any(tensor.shape != value.shape for tensor, value in pairs):
        raise RuntimeError(
            "fit cannot write a sharded model. Fit a plain one, and wrap it afterwards."
        )
    for tensor, value in pairs:
        # A tensor that was made in inference mode can be changed only in that mode.
        with torch.inference_mode(tensor.is_inference()), torch.no_grad():
            tensor.copy_(value)


def tensor_at(model: nn.Module, name: str) -> Tensor:
    """Return the model's tensor with a dotted name such as "head.loc"."""
    _, tensor = _owner_and_tensor(model, name)
    return tensor


def _owner_and_tensor(model: nn.Module, name: str) -> tuple[nn.Module, Tensor]:
    """Return the part of the model that holds the named tensor, and that tensor."""
    *path, last = name.split(".")
    owner = model
    for step in path:
        owner = getattr(owner, step)
        owner = getattr(owner, "_orig_mod", owner)  # This looks inside `torch.compile`'s wrapper.
    return owner, getattr(owner, last)
