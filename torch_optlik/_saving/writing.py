"""Writing a finished fit into a module."""

from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

_Module = TypeVar("_Module", bound=nn.Module)


class OwnGenerator(TorchFunctionMode):
    """For starting values that will be overwritten: they take no numbers from torch's generator.

    Putting its state back afterwards would rewind the draws of other threads too.
    """

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if getattr(function, "__name__", "") in ("uniform_", "normal_", "kaiming_uniform_"):
            kwargs = kwargs | {"generator": kwargs.get("generator") or torch.Generator()}
        return function(*args, **kwargs)


def blank(kind: type[_Module], options: dict[str, Any], device: Any) -> _Module:
    with OwnGenerator(), torch.inference_mode(False):
        return kind(**options, device="cpu").to(device)


def check_writable(model: nn.Module, names: list[str]) -> None:
    """A fit writes into the tensors themselves, so they must be plain, whole and its own."""
    for name in names:
        owner, tensor = _find(model, name)
        stored = dict(owner.named_parameters(recurse=False)) | dict(
            owner.named_buffers(recurse=False)
        )
        if not any(tensor is other for other in stored.values()):
            state = "pruned or parametrised"
        elif type(tensor) not in (Tensor, nn.Parameter):
            state = "sharded"
        elif tensor.is_meta:
            state = "on the meta device"
        else:
            continue
        raise RuntimeError(
            f"fit cannot write {name}, which is {state}. Fit a plain model first, and wrap "
            "or move it afterwards."
        )


@torch.no_grad()
def write(model: nn.Module, state: dict[str, Tensor]) -> None:
    """In place, so that an optimiser made earlier still holds the parameters."""
    pairs = [(tensor_at(model, name), value) for name, value in state.items()]
    if any(tensor.shape != value.shape for tensor, value in pairs):
        raise RuntimeError(
            "fit cannot write a sharded model. Fit a plain one, and wrap it afterwards."
        )
    for tensor, value in pairs:
        with torch.inference_mode(tensor.is_inference()), torch.no_grad():
            tensor.copy_(value)


def tensor_at(model: nn.Module, name: str) -> Tensor:
    return _find(model, name)[1]


def _find(model: nn.Module, name: str) -> tuple[nn.Module, Tensor]:
    *path, last = name.split(".")
    for step in path:
        model = getattr(model, step)
        model = getattr(model, "_orig_mod", model)  # what torch.compile wrapped
    return model, getattr(model, last)
