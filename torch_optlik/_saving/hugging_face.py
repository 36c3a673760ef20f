"""Modules that Hugging Face's `from_pretrained` can build.

It makes a model on the meta device, writes the checkpoint's tensors past `load_state_dict`, and
leaves the others as raw memory, since it can initialise only layers that it knows. It then sets
`_is_hf_initialized` on each module, which is the one moment at which ours can step in.
"""

from typing import Any

import torch
from torch import Tensor

from .._support.formats import FORMAT_VERSION, check_same_options
from . import header, upgrades
from .entries import check_buffers
from .versioned import VersionedModule

_LOADED = "_is_hf_initialized"  # on each tensor that came from the checkpoint


class TrainableModule(VersionedModule):
    _awaits_values = False

    def reset_parameters(self) -> None:
        raise NotImplementedError

    @property
    def _is_hf_initialized(self) -> bool:
        return False

    @_is_hf_initialized.setter
    def _is_hf_initialized(self, _: bool) -> None:
        tensors = self.state_dict(keep_vars=True)
        if self._awaits_values and not any(tensor.is_meta for tensor in tensors.values()):
            self._awaits_values = False
            self._fill_raw_tensors(tensors)

    @torch.no_grad()
    def _fill_raw_tensors(self, tensors: dict[str, Tensor]) -> None:
        raw = {name for name, tensor in tensors.items() if not getattr(tensor, _LOADED, False)}
        if "_header" not in raw:
            version, saved = header.decode(self._header)
            if not (is_resized := self._has_other_sizes(saved)):
                check_same_options(saved, self._options(), "the checkpoint")
                added = upgrades.buffers_after(version, self._initial_buffers(self._header))
                if version < FORMAT_VERSION and raw <= added.keys():
                    self._upgrade_in_place(tensors, version)
                    raw = set()
        else:
            added = upgrades.buffers_after(1, self._initial_buffers(self._header))
            if raw in (added.keys(), {"_header"}):
                for name in raw:
                    setattr(tensors[name].copy_(added[name]), _LOADED, True)
                return
            # With no header we cannot compare sizes. If `loc` is missing, and so is `base_radius`
            # or `log_scale`, assume that their shapes did not match.
            lacking = {name.removeprefix("head.") for name in raw - added.keys()}
            is_resized = lacking > {"loc"} and bool(lacking & {"base_radius", "log_scale"})
        if raw and not is_resized:
            raise ValueError(
                f"the checkpoint lacks the entries {sorted(raw)} of its {type(self).__name__}, and "
                "the others mean nothing without them. To start anew, remove those too."
            )
        if raw:  # a new head. transformers makes `nn.init` skip the tensors that are flagged.
            for tensor in tensors.values():
                setattr(tensor, _LOADED, False)
            self.reset_parameters()
        check_buffers(self, tensors)

    def _upgrade_in_place(self, tensors: dict[str, Tensor], version: int) -> None:
        self._upgrade(upgraded := dict(tensors), "", version)
        for name, value in upgraded.items():
            if value is not tensors[name]:
                setattr(tensors[name].copy_(value), _LOADED, True)

    def _register_buffers(self, like: Tensor) -> None:
        super()._register_buffers(like)
        self._awaits_values = like.is_meta

    def _reset_buffers(self) -> None:
        super()._reset_buffers()
        self._awaits_values = self._header.is_meta

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._awaits_values = self._header.is_meta
