"""Whether a classifier still is as its fit left it, and the warnings if not."""

from enum import IntEnum
from typing import Any

import torch
from torch import Tensor, nn

from .._saving.fingerprints import has_changed
from .._support.checks import first_failure, warn


class Condition(IntEnum):
    """What has happened to a classifier. A state saves the number, so only ever add to these."""

    UNFITTED = 0
    FITTED = 1
    UNCALIBRATED = 2  # fitted, but too few rows or sets could be held out
    TRAINED = 3  # the Gaussians have changed since the fit
    UNKNOWN = 4  # saved before models of its kind had a calibration
    LINEAR_TRAINED = 5  # the linear term has changed, but the Gaussians have not


# A parameter belongs to the linear term, or to the model of the classes, if its name starts so.
# The kernel step is in neither, because no score but the logits depends on it.
_LINEAR_PARTS = ("linear.",)
_MODEL_PARTS = ("head.", "tangent.", "_views.")

_SECOND_HEAD = (
    "Fit the model, or keep it for classifying and fit a second one on the same features, with "
    "from_data(loader, backbone=network)."
)
# Each of these ends a sentence that starts with "this model".
_COMPLAINTS = {
    Condition.UNFITTED: f"has not been fitted, so the score says little. {_SECOND_HEAD}",
    Condition.TRAINED: (
        "has been trained since its fit, so its Gaussians no longer describe the data and the "
        f"score can be worse than chance. {_SECOND_HEAD}"
    ),
    Condition.LINEAR_TRAINED: (
        "has been trained since its fit. Its linear term has changed, so the p-value is no longer "
        f"calibrated. {_SECOND_HEAD}"
    ),
    Condition.UNCALIBRATED: (
        "could not hold out 10 rows or sets in its fit, so the p-value takes the classes to be "
        "exactly Gaussian. Fit it on more data."
    ),
    Condition.UNKNOWN: (
        "was saved in format 1, or as a SetQDA in format 4, without a calibration. So the p-value "
        "takes the classes to be exactly Gaussian. Fit it again."
    ),
}


def warn_of(condition: Tensor, score: str, *faults: Condition) -> None:
    """Warn that the method `score` is unreliable if the condition is one of the `faults`.

    There is no warning where values cannot be read, as in a traced graph.
    """
    if condition.is_meta:
        return
    for fault in faults:
        is_free_of_fault = condition.round()[None] != int(fault)
        if first_failure(is_free_of_fault) is not None:
            warn(f"{score}: this model {_COMPLAINTS[fault]}")


def present_condition(saved: Tensor, changes: dict[str, Tensor]) -> Tensor:
    """Return today's condition, from the one that the fit left and the `changes_since` then.

    It uses tensor operations alone, so that a traced graph can hold it.
    """
    condition = saved.round()
    is_calibrated = condition == Condition.FITTED.value
    was_fitted = is_calibrated | (condition == Condition.UNCALIBRATED.value)
    for name, changed in changes.items():
        if name.startswith(_LINEAR_PARTS):
            spoils_calibration = is_calibrated & changed
            condition = torch.where(spoils_calibration, Condition.LINEAR_TRAINED.value, condition)
    # A change to the model of the classes is the graver one, so it is applied last.
    for name, changed in changes.items():
        if name.startswith(_MODEL_PARTS):
            condition = torch.where(was_fitted & changed, Condition.TRAINED.value, condition)
    return condition


def changes_since(model: nn.Module, names: list[str], fingerprints: Tensor) -> dict[str, Tensor]:
    """Return, by name, whether each parameter has changed since its fingerprint was taken.

    A wrapped, quantised or offloaded parameter cannot be read, and is left out.
    """
    changes = {}
    for name, fingerprint in zip(names, fingerprints, strict=True):
        found: Any = model
        for step in name.split("."):
            found = getattr(found, step, None)
        if isinstance(found, Tensor) and found.is_floating_point() and not found.is_meta:
            changes[name] = has_changed(found, fingerprint)
    return changes
