"""Running a user's backbone in eval mode, and leaving it as it was."""

import inspect
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import nn

Backbone = Callable[..., Any]


class Keywords(dict[str, Any]):
    """Inputs that reach the backbone by name."""


@contextmanager
def evaluating(backbone: Backbone) -> Iterator[Callable[[Any], Any]]:
    """A function from a batch's inputs to the backbone's output."""
    if not callable(backbone):
        raise TypeError(f"backbone must be a module or a function; got {type(backbone).__name__}")
    networks = list(_networks_in(backbone))
    device = _device_of(networks)
    # A function of the user's own may want its one argument where the loader left it.
    moves_all = not inspect.isfunction(backbone)

    def call(inputs: Any) -> Any:
        if device is not None and (moves_all or isinstance(inputs, Keywords)):
            inputs = _to_device(inputs, device)
        return backbone(**inputs) if isinstance(inputs, Keywords) else backbone(inputs)

    with ExitStack() as restore, torch.no_grad():
        seen: set[nn.Module] = set()
        thread = threading.get_ident()

        def to_eval(network: nn.Module, *_: Any) -> None:
            if network not in seen and threading.get_ident() == thread:
                seen.update(network.modules())
                restore.enter_context(_in_eval_mode(network))

        for network in networks:
            to_eval(network)
        if not isinstance(backbone, nn.Module):
            # A function can reach a network in ways that only running it shows.
            hook = torch.compiler.disable(to_eval) if "torch._dynamo" in sys.modules else to_eval
            restore.enter_context(nn.modules.module.register_module_forward_pre_hook(hook))
        yield call


@contextmanager
def _in_eval_mode(network: nn.Module) -> Iterator[None]:
    # Each module's own mode, since a model in training may hold frozen batch norms.
    modes = {module: module.training for module in network.modules()}
    parallel = nn.parallel.DistributedDataParallel
    syncs = {m: m.require_forward_param_sync for m in modes if isinstance(m, parallel)}
    try:
        if any(modes.values()):
            network.eval()
        for wrapper in syncs:  # or its forward would wait for ranks that have fewer batches
            wrapper.require_forward_param_sync = False
        yield
    finally:
        for wrapper, sync in syncs.items():
            wrapper.require_forward_param_sync = sync
        # Parents come first. `train` lets layers such as LoRA's undo what `eval` did.
        for module, mode in modes.items():
            if module.training != mode:
                module.train(mode)


def _networks_in(value: Any, depth: int = 3) -> Iterator[nn.Module]:
    """The modules that a callable is, is bound to, or refers to by name."""
    if isinstance(value, nn.Module):
        yield value
        return
    parts: list[Any] = []
    if inspect.ismethod(value):
        parts = [value.__self__]
    elif isinstance(value, partial):
        parts = [value.func, *value.args, *value.keywords.values()]
    elif inspect.isfunction(value):
        named = inspect.getclosurevars(value)
        parts = [*named.nonlocals.values(), *named.globals.values(), *(value.__defaults__ or ())]
    for part in parts if depth else ():
        yield from _networks_in(part, depth - 1)


def _device_of(networks: list[nn.Module]) -> torch.device | None:
    tensors = (chain(network.parameters(), network.buffers()) for network in networks)
    return next((tensor.device for tensor in chain.from_iterable(tensors)), None)


def _to_device(value: Any, device: torch.device) -> Any:
    if hasattr(value, "to"):
        return value.to(device)
    if isinstance(value, Mapping):
        kind = Keywords if isinstance(value, Keywords) else dict
        return kind({key: _to_device(item, device) for key, item in value.items()})
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(_to_device(item, device) for item in value)
    if type(value) in (list, tuple):
        return type(value)(_to_device(item, device) for item in value)
    return value
