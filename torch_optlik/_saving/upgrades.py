"""What each older format of a saved module lacks, as functions of plain dictionaries.

A `state` is a `state_dict`, and `attributes` are what a pickle holds of one module.
docs/architecture.md says how the formats differ.
"""

from collections.abc import Container, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._gaussians import DEFAULT_RANK
from .fingerprints import FINGERPRINTED_PARAMETERS, fingerprint_of, has_changed
from .linear_layers import FrozenLinear

_FORMAT_1_BUFFERS = {
    *("base_radius", "log_radius_gain"),
    *("priors", "temperature", "pooling", "shrinkage", "_target_index"),
}
_FORMAT_4_SET_BUFFERS = {
    *("_header", "temperature", "priors", "_center", "_log_gain", "_used_columns", "_reference"),
}
# Format 1's parameters had no scale, and neither of the two recorded whether a model was fitted.
_IMPLIED_VALUES = {"_pace": 1, "_condition": 4}


def lacks_buffers(version: int, buffers: Container[str]) -> bool:
    """Whether a module has gained buffers since that version. A `_reference` marks a `SetQDA`."""
    return version <= (4 if "_reference" in buffers else 1)


def buffers_after(version: int, initial: dict[str, Tensor]) -> dict[str, Tensor]:
    """Of a module's `initial` buffers, those that were added later, with the values they imply."""
    had = _FORMAT_4_SET_BUFFERS if "_reference" in initial else _FORMAT_1_BUFFERS
    return {
        name: value.new_tensor(_IMPLIED_VALUES[name]) if name in _IMPLIED_VALUES else value
        for name, value in initial.items()
        if name not in had and lacks_buffers(version, initial)
    }


def upgrade_state(
    state: dict[str, Any], prefix: str, version: int, initial: dict[str, Tensor]
) -> None:
    """In place, for the module whose keys start with `prefix`."""
    if version == 1:
        del state[prefix + "_extra_state"]
    elif version < 4 and prefix + "_mark" in state:
        state[prefix + "_mark"] = _marks_with_checksums(state, prefix)
    state.update({prefix + k: v for k, v in buffers_after(version, initial).items()})


def _marks_with_checksums(state: Mapping[str, Any], prefix: str = "") -> Tensor:
    """Format 3's marks, renewed. One that shows a change stays, and so goes on showing it."""
    old = state[prefix + "_mark"]
    parameters = [
        state[prefix + name] for name in FINGERPRINTED_PARAMETERS if prefix + name in state
    ]
    if len(parameters) != len(old) or any(t.is_meta for t in (old, *parameters)):
        return old  # some are wrapped or offloaded
    pairs = zip(parameters, old, strict=True)
    return torch.stack(
        [mark if has_changed(p, mark) else fingerprint_of(p).to(mark) for p, mark in pairs]
    )


def upgrade_attributes(attributes: dict[str, Any], version: int) -> None:
    """In place. The module must still register the `buffers_after` that version."""
    if version < 2:
        _attributes_of_format_1(attributes)
    if version < 3:
        _attributes_of_format_2(attributes)
    if version < 4:
        _attributes_of_format_3(attributes)


def _attributes_of_format_1(attributes: dict[str, Any]) -> None:
    buffers = attributes["_buffers"]
    if "priors" not in buffers:  # a head
        attributes.update(rank=DEFAULT_RANK, directions=None)
        return
    request = attributes["_request"]._asdict() | {"priors": attributes.pop("_given_priors")}
    attributes.update(normalize=False, linear=None, _request=request)
    buffers["_target_index"] = buffers["_target_index"].to(buffers["priors"])


def _attributes_of_format_2(attributes: dict[str, Any]) -> None:
    if "priors" not in attributes["_buffers"]:
        return
    attributes["kernel"], modules = None, attributes["_modules"]
    if type(linear := modules.get("linear")) is nn.Module:  # frozen, and without a `forward`
        modules["linear"] = FrozenLinear(**dict(linear.named_buffers()))
    elif linear is not None:  # so that Hugging Face does not draw its weights anew
        vars(linear)["_is_hf_initialized"] = True


def _attributes_of_format_3(attributes: dict[str, Any]) -> None:
    if "_others" in attributes:  # a frozen head, which also named the constants that it lacks
        attributes["_others"] = {k: v for k, v in attributes["_others"].items() if v is not None}
    if "_mark" in (buffers := attributes["_buffers"]):
        parts = nn.ModuleDict(attributes["_modules"])
        buffers["_mark"] = _marks_with_checksums(dict(parts.named_parameters()) | buffers)
