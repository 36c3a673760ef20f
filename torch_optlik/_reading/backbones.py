"""Running a user's backbone in eval mode, and leaving it as it was."""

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

Backbone = Callable[..., Any]


class Keywords(dict[str, Any]):
    """Inputs that reach the backbone by name."""


class _Mode(NamedTuple):
    training: bool
    syncs: bool  # whether a DistributedDataParallel waits for ranks, which may have fewer batches

    @classmethod
    def of(cls, module: nn.Module) -> "_Mode":
        is_parallel = isinstance(module, nn.parallel.DistributedDataParallel)
        return cls(_is_training(module), is_parallel and bool(module.require_forward_param_sync))

    def put_on(self, module: nn.Module) -> None:
        if isinstance(module, nn.parallel.DistributedDataParallel):
            module.require_forward_param_sync = self.syncs
        if _is_training(module) != self.training:
            # The methods let layers such as LoRA's act. An exported module refuses them.
            with suppress(NotImplementedError):
                module.train() if self.training else module.eval()


# Threads may share a backbone, so the last to finish restores what the first one found.
_LOCK, _EVAL = threading.RLock(), _Mode(False, False)
_READERS: Counter[nn.Module] = Counter()
_MODES: dict[nn.Module, _Mode] = {}


def _is_training(module: nn.Module) -> bool:
    """A frozen TorchScript module has no mode."""
    return getattr(module, "training", False)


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

        def to_eval(network: nn.Module) -> None:
            if network not in seen and threading.get_ident() == thread:
                seen.update(network.modules())
                restore.enter_context(_in_eval_mode(network))

        for network in networks:
            to_eval(network)
        if not isinstance(backbone, nn.Module):
            eagerly = torch.compiler.disable(to_eval) if "torch._dynamo" in sys.modules else to_eval

            def hook(network: nn.Module, _: Any) -> None:
                """A function can reach a network in ways that only running it shows."""
                if not torch.compiler.is_compiling() or _is_training(network):
                    eagerly(network)  # which breaks a compiled graph

            restore.enter_context(nn.modules.module.register_module_forward_pre_hook(hook))
        yield call


@contextmanager
def _in_eval_mode(network: nn.Module) -> Iterator[None]:
    """Each module gets its own mode back, since a model in training may hold frozen batch norms."""
    modules = list(network.modules())  # parents come first
    try:
        with _LOCK:
            for module in modules:
                _READERS[module] += 1
                _MODES.setdefault(module, _Mode.of(module))
            for module in modules:
                _EVAL.put_on(module)
        yield
    finally:
        with _LOCK:
            for module in modules:
                _READERS[module] -= 1
                if _READERS[module] == 0:
                    del _READERS[module]
                (_EVAL if module in _READERS else _MODES.pop(module)).put_on(module)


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


def takes_keyword(backbone: Any, keyword: str) -> bool:
    """For a wrapper that passes on all arguments, as `torch.compile`'s does, ask what it wraps."""
    try:
        signature = inspect.signature(getattr(backbone, "forward", backbone))
        signature.bind_partial(**{keyword: None})
    except (TypeError, ValueError):
        return False
    kinds = [parameter.kind.name for parameter in signature.parameters.values()]
    inner = list(backbone.children()) if isinstance(backbone, nn.Module) else []
    is_wrapper = kinds == ["VAR_POSITIONAL", "VAR_KEYWORD"] and len(inner) == 1
    return not is_wrapper or takes_keyword(inner[0], keyword)


def device_of(backbone: Backbone) -> torch.device | None:
    return _device_of(list(_networks_in(backbone)))


def _device_of(networks: list[nn.Module]) -> torch.device | None:
    tensors = (chain(network.parameters(), network.buffers()) for network in networks)
    device = next((tensor.device for tensor in chain.from_iterable(tensors)), None)
    modules = chain.from_iterable(network.modules() for network in networks)
    # Offloaded weights wait on the meta device. What fetches them also moves the inputs.
    fetches = any("forward" in vars(module) or module._forward_pre_hooks for module in modules)
    return None if device == torch.device("meta") and fetches else device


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
