"""Running a user's backbone in eval mode, and leaving it as it was.

A backbone turns a batch's inputs into features. It is a module, or any callable that uses modules.
"""

import inspect
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.utils.hooks import RemovableHandle

Backbone = Callable[..., Any]


class Keywords(dict[str, Any]):
    """Inputs that reach the backbone by name."""


class _Mode(NamedTuple):
    """The switches of a module that are turned off while it serves as a backbone."""

    training: bool
    # A DistributedDataParallel that syncs waits for the other ranks, which may have fewer batches.
    syncs: bool

    @classmethod
    def of(cls, module: nn.Module) -> "_Mode":
        """Return the module's present mode."""
        is_parallel = isinstance(module, nn.parallel.DistributedDataParallel)
        return cls(_is_training(module), is_parallel and bool(module.require_forward_param_sync))

    def apply_to(self, module: nn.Module) -> None:
        """Put the module into this mode."""
        if isinstance(module, nn.parallel.DistributedDataParallel):
            module.require_forward_param_sync = self.syncs
        if _is_training(module) != self.training:
            # Setting the flag would not do, since layers such as LoRA's act in these methods. An
            # exported module refuses them.
            with suppress(NotImplementedError):
                if self.training:
                    module.train()
                else:
                    module.eval()


_EVAL = _Mode(training=False, syncs=False)
# Threads may share a backbone. So each module's readers are counted, and the last one to finish
# restores the mode that the first one found. The lock guards both tables.
_LOCK = threading.RLock()
_READERS: Counter[nn.Module] = Counter()
_ORIGINAL_MODES: dict[nn.Module, _Mode] = {}


def _is_training(module: nn.Module) -> bool:
    """Return whether the module is in training mode. A frozen TorchScript module has no mode."""
    return getattr(module, "training", False)


@contextmanager
def evaluating(backbone: Backbone) -> Iterator[Callable[[Any], Any]]:
    """Yield a function that runs the backbone on a batch's inputs, moved to its device.

    Within the context, gradients are off and every module that the backbone uses is in eval mode.
    """
    if not callable(backbone):
        raise TypeError(f"backbone must be a module or a function; got {type(backbone).__name__}")
    networks = list(_networks_in(backbone))
    device = _device_of(networks)
    # A function of the user's own may want its one argument where the loader left it.
    always_moves_inputs = not inspect.isfunction(backbone)

    def call(inputs: Any) -> Any:
        if device is not None and (always_moves_inputs or isinstance(inputs, Keywords)):
            inputs = _to_device(inputs, device)
        return backbone(**inputs) if isinstance(inputs, Keywords) else backbone(inputs)

    with ExitStack() as restore, torch.no_grad():
        seen: set[nn.Module] = set()
        thread = threading.get_ident()

        def to_eval(network: nn.Module) -> None:
            """Keep a network in eval mode until the context ends, unless another thread runs it."""
            if network not in seen and threading.get_ident() == thread:
                seen.update(network.modules())
                restore.enter_context(_in_eval_mode(network))

        for network in networks:
            to_eval(network)
        if not isinstance(backbone, nn.Module):
            # A function can reach a network in ways that only running it shows.
            restore.enter_context(_before_every_forward(to_eval))
        yield call


def _before_every_forward(to_eval: Callable[[nn.Module], None]) -> RemovableHandle:
    """Call `to_eval` on any module that is about to run, until the returned handle is removed."""
    # The compiler must not trace the call. If it was never imported, nothing has been compiled.
    if "torch._dynamo" in sys.modules:
        to_eval = torch.compiler.disable(to_eval)

    def hook(network: nn.Module, _: Any) -> None:
        # The call breaks a compiled graph, so it is made there only if the mode must change.
        if not torch.compiler.is_compiling() or _is_training(network):
            to_eval(network)

    return nn.modules.module.register_module_forward_pre_hook(hook)


@contextmanager
def _in_eval_mode(network: nn.Module) -> Iterator[None]:
    """Keep a network in eval mode, and then give each of its modules its own mode back.

    One mode for all would not do, since a network in training may hold frozen batch norms.
    """
    # Parents come first in this list, so their `train()` cannot undo a child's restored mode.
    modules = list(network.modules())
    try:
        with _LOCK:
            for module in modules:
                _READERS[module] += 1
                _ORIGINAL_MODES.setdefault(module, _Mode.of(module))
            for module in modules:
                _EVAL.apply_to(module)
        yield
    finally:
        with _LOCK:
            for module in modules:
                _READERS[module] -= 1
                if _READERS[module] > 0:
                    _EVAL.apply_to(module)  # Its parent may just have been put back into training.
                else:
                    del _READERS[module]
                    _ORIGINAL_MODES.pop(module).apply_to(module)


def _networks_in(value: Any, depth: int = 3) -> Iterator[nn.Module]:
    """Yield the modules that a callable is, is bound to, or names, up to `depth` steps away."""
    if isinstance(value, nn.Module):
        yield value
        return
    if depth == 0:
        return
    parts: list[Any] = []
    if inspect.ismethod(value):
        parts = [value.__self__]
    elif isinstance(value, partial):
        parts = [value.func, *value.args, *value.keywords.values()]
    elif inspect.isfunction(value):
        named = inspect.getclosurevars(value)
        parts = [*named.nonlocals.values(), *named.globals.values(), *(value.__defaults__ or ())]
    for part in parts:
        yield from _networks_in(part, depth - 1)


def takes_keyword(backbone: Any, keyword: str) -> bool:
    """Return whether the backbone accepts an argument of this name."""
    try:
        signature = inspect.signature(getattr(backbone, "forward", backbone))
        signature.bind_partial(**{keyword: None})
    except (TypeError, ValueError):
        return False
    kinds = [parameter.kind.name for parameter in signature.parameters.values()]
    inner = list(backbone.children()) if isinstance(backbone, nn.Module) else []
    is_wrapper = kinds == ["VAR_POSITIONAL", "VAR_KEYWORD"] and len(inner) == 1
    if is_wrapper:
        # A wrapper such as `torch.compile`'s accepts anything, so the module inside it decides.
        return takes_keyword(inner[0], keyword)
    return True


def device_of(backbone: Backbone) -> torch.device | None:
    """Return the device on which the backbone takes its inputs, or None if that is unknown."""
    return _device_of(list(_networks_in(backbone)))


def _device_of(networks: list[nn.Module]) -> torch.device | None:
    """Return the device of the networks' first tensor, or None if inputs should not be moved."""
    tensors = chain.from_iterable(chain(net.parameters(), net.buffers()) for net in networks)
    first = next(tensors, None)
    if first is None:
        return None
    if first.is_meta:
        # Offloaded weights wait on the meta device. The hook that fetches them moves the inputs.
        modules = chain.from_iterable(network.modules() for network in networks)
        if any("forward" in vars(module) or module._forward_pre_hooks for module in modules):
            return None
    return first.device


def _to_device(value: Any, device: torch.device) -> Any:
    """Return the value with all its tensors on the device, also those in mappings and sequences."""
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
