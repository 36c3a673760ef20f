"""Modules whose checkpoints and pickles carry a header, and open in every later release."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._support.formats import FORMAT_VERSION, check_same_options, check_version
from . import header, upgrades
from .entries import check_buffers, warn_of_missing_buffers


class VersionedModule(nn.Module):
    """A module that saves its format and its options in the buffer `_header`.

    When it loads a checkpoint, it first refuses one with other options or damaged buffers, and
    upgrades one of an older format. A subclass defines `_options`, and extends `_initial_buffers`.
    """

    in_features: int
    n_classes: int
    _header: Tensor

    @property
    def out_features(self) -> int:
        """The number of classes, by the name that `nn.Linear` has for it."""
        return self.n_classes

    def _options(self) -> dict[str, Any]:
        """Return the constructor arguments that the header records."""
        raise NotImplementedError

    def _initial_buffers(self, like: Tensor) -> dict[str, Tensor]:
        """Return each buffer's value before any fit, with the dtype and the device of `like`."""
        return {"_header": like.new_tensor(header.encode(self._options()))}

    def _register_buffers(self, like: Tensor) -> None:
        """Register those of the initial buffers that the module does not have yet."""
        for name, value in self._initial_buffers(like).items():
            if not hasattr(self, name):
                self.register_buffer(name, value)

    @torch.no_grad()
    def _reset_buffers(self) -> None:
        """Give every buffer its initial value again, in place."""
        for name, value in self._initial_buffers(self._header).items():
            getattr(self, name).copy_(value)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if not keep_vars:
            # The header is made anew, because after `to_empty` the buffer holds raw memory.
            fresh = VersionedModule._initial_buffers(self, self._header)
            destination[prefix + "_header"] = fresh["_header"]

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        state, prefix, *_ = args
        self._check_header_and_upgrade(state, prefix)
        check_buffers(self, state, prefix)
        warn_of_missing_buffers(self, state, prefix)
        self._make_room(state, prefix)
        super()._load_from_state_dict(*args, **kwargs)

    def _check_header_and_upgrade(self, state: dict[str, Any], prefix: str) -> None:
        """Raise if the state has other options, and bring it to today's format in place."""
        found = saved_header(state, prefix)
        if found is None:
            return
        version, saved = header.decode(found)
        if self._has_other_sizes(saved) and self._is_filtered_by_shape(state, prefix):
            # The entries that passed the filter mean nothing alone, so none of them is loaded.
            for key in [key for key in state if key.startswith(prefix)]:
                del state[key]
            return
        check_same_options(saved, self._options(), "the checkpoint")
        if version < FORMAT_VERSION:
            self._upgrade(state, prefix, version)

    def _make_room(self, state: Mapping[str, Any], prefix: str) -> None:
        """Resize the buffers whose shapes follow from values, once the state has been checked."""

    def _has_other_sizes(self, saved: Mapping[str, Any]) -> bool:
        """Return whether the saved options have another number of features or of classes."""
        return (saved["in_features"], saved["n_classes"]) != (self.in_features, self.n_classes)

    def _is_filtered_by_shape(self, state: Mapping[str, Any], prefix: str) -> bool:
        """Return whether the caller seems to have kept only the entries whose shapes match.

        That is the usual way to load a network whose last layer has been resized.
        """
        own = self.state_dict(prefix=prefix)
        shared = own.keys() & state.keys()
        lacks_parameters = any(prefix + name not in state for name, _ in self.named_parameters())
        return lacks_parameters and all(state[key].shape == own[key].shape for key in shared)

    def _upgrade(self, state: dict[str, Any], prefix: str, version: int) -> None:
        """Bring this module's entries of an older state to today's format, in place."""
        # The added tensors follow the state's dtype and device and not the module's, because with
        # assign=True a module on the meta device takes them as they are.
        loaded = (v for k, v in state.items() if k.startswith(prefix) and v.is_floating_point())
        like = next(loaded, self._header)
        upgrades.upgrade_state(state, prefix, version, self._initial_buffers(like))

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"format": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle of any format, and add the buffers that later formats brought."""
        version = state.pop("format", 1)
        check_version(version)
        upgrades.upgrade_attributes(state, version)
        super().__setstate__(self._from_plain_values(state))
        if upgrades.lacks_buffers(version, self._buffers):
            initial = self._initial_buffers(next(self.parameters()).detach())
            for name, value in upgrades.buffers_after(version, initial).items():
                self.register_buffer(name, value)

    def _from_plain_values(self, attributes: dict[str, Any]) -> dict[str, Any]:
        """Return the attributes, with any that a subclass pickled as plain values rebuilt."""
        return attributes


def saved_header(state: Mapping[str, Any], prefix: str = "") -> Tensor | None:
    """Return a state's header, or None. Format 1 saved it as the module's extra state."""
    return state.get(prefix + "_header", state.get(prefix + "_extra_state"))


def initial_state(model: VersionedModule) -> dict[str, Tensor]:
    """Return the buffers of a model and of its parts before any fit, by their keys in a state."""
    state: dict[str, Tensor] = {}
    for path, module in model.named_modules():
        if isinstance(module, VersionedModule):
            # `torch.compile` holds a part that it has wrapped under the name `_orig_mod`.
            prefix = path.replace("._orig_mod", "") + "." if path else ""
            buffers = module._initial_buffers(module._header)
            state |= {prefix + name: value for name, value in buffers.items()}
    return state


def options_of(module: VersionedModule) -> dict[str, Any]:
    """Return the constructor arguments that decide the shapes and the meaning of a state."""
    return module._options()
