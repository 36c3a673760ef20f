"""Modules that Hugging Face's `from_pretrained` can build.

`from_pretrained` makes a model on the meta device, and writes the checkpoint's tensors into it
without calling `load_state_dict`. It leaves the other tensors as raw memory, since it can
initialise only layers that it knows. It then sets `_is_hf_initialized` on each module, which is the
one moment at which our modules can step in.
"""

from typing import Any

import torch
from torch import Tensor

from .._support.formats import FORMAT_VERSION, check_same_options
from . import header, upgrades
from .entries import check_buffers
from .versioned import VersionedModule

# transformers sets this attribute on each tensor that came from the checkpoint.
_LOADED = "_is_hf_initialized"


class TrainableModule(VersionedModule):
    """A module with parameters, which checks and completes itself under `from_pretrained`."""

    # This is true from construction on the meta device until the tensors have values.
    _awaits_values = False

    def reset_parameters(self) -> None:
        """Give the parameters and the buffers their starting values."""
        raise NotImplementedError

    @property
    def _is_hf_initialized(self) -> bool:
        """Always False, so that transformers visits the module and calls the setter."""
        return False

    @_is_hf_initialized.setter
    def _is_hf_initialized(self, _: bool) -> None:
        """Complete the module once, as soon as all its tensors have left the meta device."""
        tensors = self.state_dict(keep_vars=True)
        if self._awaits_values and not any(tensor.is_meta for tensor in tensors.values()):
            self._awaits_values = False
            self._fill_raw_tensors(tensors)

    @torch.no_grad()
    def _fill_raw_tensors(self, tensors: dict[str, Tensor]) -> None:
        """Give values to the tensors that the checkpoint left as raw memory, or raise.

        Buffers that an older format lacked get the values that it implies. A module whose sizes
        differ from the checkpoint's starts anew. Any other gap is an error.
        """
        raw = {name for name, tensor in tensors.items() if not getattr(tensor, _LOADED, False)}
        if "_header" in raw:
            added = self._buffers_after(1)
            if raw == added.keys() or raw == {"_header"}:
                # The checkpoint is of format 1, or it is whole but for its header.
                for name in raw:
                    _load_into(tensors[name], added[name])
                return
            is_resized = _seems_resized(raw - added.keys())
        else:
            version, saved = header.decode(self._header)
            is_resized = self._has_other_sizes(saved)
            if not is_resized:
                check_same_options(saved, self._options(), "the checkpoint")
                if version < FORMAT_VERSION and raw <= self._buffers_after(version).keys():
                    self._upgrade_in_place(tensors, version)
                    raw = set()
        if raw and not is_resized:
            raise ValueError(
                f"the checkpoint lacks the entries {sorted(raw)} of its {type(self).__name__}, and "
                "the others mean nothing without them. To start anew, remove those too."
            )
        if raw:
            # The flags must go first, because transformers makes `nn.init` skip a flagged tensor.
            for tensor in tensors.values():
                setattr(tensor, _LOADED, False)
            self.reset_parameters()
        check_buffers(self, tensors)

    def _buffers_after(self, version: int) -> dict[str, Tensor]:
        """Return the buffers that came after this format, with the values that it implies."""
        return upgrades.buffers_after(version, self._initial_buffers(self._header))

    def _upgrade_in_place(self, tensors: dict[str, Tensor], version: int) -> None:
        """Upgrade the module's own tensors, which hold a state of this older format."""
        upgraded = dict(tensors)
        self._upgrade(upgraded, "", version)
        for name, value in upgraded.items():
            if value is not tensors[name]:
                _load_into(tensors[name], value)

    def _register_buffers(self, like: Tensor) -> None:
        super()._register_buffers(like)
        self._awaits_values = like.is_meta

    def _reset_buffers(self) -> None:
        super()._reset_buffers()
        self._awaits_values = self._header.is_meta

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._awaits_values = self._header.is_meta


def _load_into(tensor: Tensor, value: Tensor) -> None:
    """Fill a tensor, and flag it as if it had come from the checkpoint."""
    tensor.copy_(value)
    setattr(tensor, _LOADED, True)


def _seems_resized(missing: set[str]) -> bool:
    """Guess from the missing entries whether a checkpoint without a header had other sizes.

    Another number of classes changes the shapes of `loc` and `base_radius`. Another number of
    features changes those of `loc` and `log_scale`. transformers leaves out such entries.
    """
    names = {name.removeprefix("head.") for name in missing}
    return "loc" in names and ("base_radius" in names or "log_scale" in names)
