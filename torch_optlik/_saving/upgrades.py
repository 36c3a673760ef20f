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

# A head or a FlexibleQDA had these buffers in format 1, and gained the rest in format 2.
_FORMAT_1_BUFFERS = {
    *("base_radius", "log_radius_gain"),
    *("priors", "temperature", "pooling", "shrinkage", "_target_index"),
}
# A SetQDA had these in format 4, its first.
_FORMAT_4_SET_BUFFERS = {
    *("_header", "temperature", "priors", "_center", "_log_gain", "_used_columns", "_reference"),
}
# A SetQDA gained these in format 6. It has the first two if ordered, and the last unless frozen.
_FORMAT_6_SET_BUFFERS = {"_zooms", "_fitted_lengths", "_fitted_radius"}
# An added buffer takes its initial value, but for these. Format 1's parameters had no scale, so
# their `_pace` is 1. Neither format 1 nor a SetQDA of format 4 recorded whether it was fitted, so
# their condition is 4, which is `Condition.UNKNOWN`.
_IMPLIED_VALUES = {"_pace": 1, "_condition": 4}


def lacks_buffers(version: int, buffers: Container[str]) -> bool:
    """Return whether a pickled module lacks other buffers than `upgrade_attributes` adds."""
    return version <= (4 if _is_of_sets(buffers) else 1)


def _is_of_sets(buffers: Container[str]) -> bool:
    """Return whether these are the buffers of a `SetQDA`, which alone has a `_reference`."""
    return "_reference" in buffers


def buffers_after(version: int, initial: dict[str, Tensor]) -> dict[str, Tensor]:
    """Return those of a module's `initial` buffers that came after that version.

    Each has the value under which the module computes what it did.
    """
    if version >= 6:
        return {}
    if not lacks_buffers(version, initial):
        return {name: value for name, value in initial.items() if name in _FORMAT_6_SET_BUFFERS}
    had = _FORMAT_4_SET_BUFFERS if _is_of_sets(initial) else _FORMAT_1_BUFFERS
    return {
        name: value.new_tensor(_IMPLIED_VALUES[name]) if name in _IMPLIED_VALUES else value
        for name, value in initial.items()
        if name not in had
    }


def upgrade_state(
    state: dict[str, Any], prefix: str, version: int, initial: dict[str, Tensor]
) -> None:
    """Bring the entries of the module whose keys start with `prefix` up to date, in place."""
    if version == 1:
        del state[prefix + "_extra_state"]
    elif version < 4 and prefix + "_mark" in state:
        state[prefix + "_mark"] = _fingerprints_with_checksums(state, prefix)
    for name, value in buffers_after(version, initial).items():
        state[prefix + name] = value
    # The radius of an older SetQDA's fit was not recorded, so its present one stands for it.
    if version < 6 and "_fitted_radius" in initial and prefix + "head.base_radius" in state:
        state[prefix + "_fitted_radius"] = state[prefix + "head.base_radius"].clone()


def _fingerprints_with_checksums(state: Mapping[str, Any], prefix: str = "") -> Tensor:
    """Return format 3's fingerprints with checksums. One that shows a change stays as it is."""
    old = state[prefix + "_mark"]
    parameters = [
        state[prefix + name] for name in FINGERPRINTED_PARAMETERS if prefix + name in state
    ]
    if len(parameters) != len(old) or any(t.is_meta for t in (old, *parameters)):
        return old  # Some parameters are wrapped or offloaded, and cannot be read.
    renewed = []
    for parameter, fingerprint in zip(parameters, old, strict=True):
        if has_changed(parameter, fingerprint):
            renewed.append(fingerprint)
        else:
            renewed.append(fingerprint_of(parameter).to(fingerprint))
    return torch.stack(renewed)


def upgrade_attributes(attributes: dict[str, Any], version: int) -> None:
    """Bring a pickled module's attributes up to date, in place.

    If it `lacks_buffers`, the module must then register the `buffers_after` that version.
    """
    if version < 2:
        _upgrade_format_1(attributes)
    if version < 3:
        _upgrade_format_2(attributes)
    if version < 4:
        _upgrade_format_3(attributes)
    if version < 6:
        _upgrade_format_5(attributes)


def _upgrade_format_1(attributes: dict[str, Any]) -> None:
    """Add the options that came with format 2, in the values that switch them off."""
    buffers = attributes["_buffers"]
    is_head = "priors" not in buffers
    if is_head:
        attributes.update(rank=DEFAULT_RANK, directions=None)
        return
    request = attributes["_request"]._asdict() | {"priors": attributes.pop("_given_priors")}
    attributes.update(normalize=False, linear=None, _request=request)
    buffers["_target_index"] = buffers["_target_index"].to(buffers["priors"])


def _upgrade_format_2(attributes: dict[str, Any]) -> None:
    """Give a classifier no kernel step, and its linear term the form that came with format 3."""
    is_head = "priors" not in attributes["_buffers"]
    if is_head:
        return
    attributes["kernel"] = None
    modules = attributes["_modules"]
    linear = modules.get("linear")
    if type(linear) is nn.Module:  # A frozen linear term was a bare module, without a `forward`.
        modules["linear"] = FrozenLinear(**dict(linear.named_buffers()))
    elif linear is not None:  # Without this flag, Hugging Face would draw its weights anew.
        vars(linear)["_is_hf_initialized"] = True


def _upgrade_format_3(attributes: dict[str, Any]) -> None:
    """Drop a frozen head's empty constants, and add checksums to a classifier's fingerprints."""
    if "_others" in attributes:
        constants = attributes["_others"].items()
        attributes["_others"] = {name: value for name, value in constants if value is not None}
    buffers = attributes["_buffers"]
    if "_mark" in buffers:
        parameters = dict(nn.ModuleDict(attributes["_modules"]).named_parameters())
        buffers["_mark"] = _fingerprints_with_checksums(parameters | buffers)


def _upgrade_format_5(attributes: dict[str, Any]) -> None:
    """Give a `SetQDA`, frozen or not, the buffers of format 6."""
    buffers = attributes["_buffers"]
    if not _is_of_sets(buffers):
        return
    if attributes.get("ordered"):
        buffers["_zooms"] = buffers["priors"].new_zeros(2)  # Its bands span the whole spectrum.
        buffers["_fitted_lengths"] = buffers["priors"].new_zeros(2)  # They were not recorded.
    is_frozen = "_counted" in attributes
    if not is_frozen:
        buffers["_fitted_radius"] = attributes["_modules"]["head"].base_radius.clone()
