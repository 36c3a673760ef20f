"""The header that makes a `state_dict` say which format and which options it was saved with."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .checks import AMBIGUITIES, COVARIANCE_TYPES, DIVERGENCES

FORMAT_VERSION = 1

# A header is an integer tensor, which safetensors and weights_only=True both accept: the version,
# then the options, with a name stored as its position here. So only ever append to these lists.
_NAMES = {"divergence": DIVERGENCES, "ambiguity": AMBIGUITIES, "covariance_type": COVARIANCE_TYPES}


def write_header(options: Mapping[str, Any]) -> Tensor:
    codes = [_NAMES[key].index(value) if key in _NAMES else value for key, value in options.items()]
    return torch.tensor([FORMAT_VERSION, *codes], device="cpu")


def read_header(header: Tensor, keys: list[str]) -> dict[str, Any]:
    version, *codes = (round(code) for code in header.tolist())
    if version != FORMAT_VERSION:
        raise ValueError(
            f"this state was saved in format version {version}, and this release reads version "
            f"{FORMAT_VERSION}. Upgrade torch_optlik."
        )
    pairs = zip(keys, codes, strict=True)
    return {key: _NAMES[key][code] if key in _NAMES else code for key, code in pairs}


def check_same_options(found: Mapping[str, Any], expected: Mapping[str, Any], source: str) -> None:
    for key, value in expected.items():
        if found[key] != value:
            raise ValueError(f"{source} has {key}={found[key]!r}, but {key}={value!r} is expected")


class VersionedModule(nn.Module):
    """A module that refuses a checkpoint of other options, before it loads any of it."""

    def _options(self) -> dict[str, Any]:
        raise NotImplementedError

    def get_extra_state(self) -> Tensor:
        return write_header(self._options())

    def set_extra_state(self, state: Tensor) -> None:
        options = self._options()
        check_same_options(read_header(state, list(options)), options, "the checkpoint")

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        # torch would call set_extra_state only after it has overwritten the parameters.
        header = state_dict.get(prefix + "_extra_state")
        if header is not None:
            self.set_extra_state(header)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
