"""Whether a classifier's Gaussians still describe its data, and the buffers that say how."""

from enum import IntEnum

import torch
from torch import Tensor

from .._support.checks import first_failure, warn

MARK_LENGTH = 64


class Condition(IntEnum):
    """It is saved as a number, so only ever add to these."""

    UNFITTED = 0
    FITTED = 1
    UNCALIBRATED = 2  # fitted, but no rows could be held out
    TRAINED = 3  # since the fit
    UNKNOWN = 4  # saved in format 1


_SECOND_HEAD = (
    "Fit the model, or keep it for classifying and fit a second one on the same features: "
    "FlexibleQDA.from_data(loader, backbone=network)."
)
_COMPLAINTS = {
    Condition.UNFITTED: f"has not been fitted, so the score says little. {_SECOND_HEAD}",
    Condition.TRAINED: (
        "has been trained since its fit, so its Gaussians no longer describe the data and the "
        f"score can be worse than chance. {_SECOND_HEAD}"
    ),
    Condition.UNCALIBRATED: (
        "could not hold out 10 rows in its fit, so the p-value takes the classes to be exactly "
        "Gaussian. Fit it on more rows."
    ),
    Condition.UNKNOWN: (
        "was saved in format 1, without a calibration, so the p-value takes the classes to be "
        "exactly Gaussian. Fit it again."
    ),
}


def warn_of(condition: Tensor, score: str, *faults: Condition) -> None:
    """It stays silent where values cannot be read, as in a traced graph."""
    if condition.is_meta:
        return
    for fault in faults:
        if first_failure(condition.round()[None] != int(fault)) is not None:
            warn(f"{score}: this model {_COMPLAINTS[fault]}")


def summary(values: Tensor) -> str:
    """For a `repr`: one number if all agree, a short list, or else their range."""
    numbers = values.flatten().tolist()
    texts = [f"{number:.3g}" for number in numbers]
    if len(set(texts)) == 1:
        return texts[0]
    return (
        f"[{', '.join(texts)}]" if len(texts) <= 5 else f"{min(numbers):.3g} to {max(numbers):.3g}"
    )


def mark_of(parameter: Tensor) -> Tensor:
    """A few of its entries. A cast changes them as it does a stored copy."""
    steps = torch.arange(MARK_LENGTH, device=parameter.device)
    return parameter.detach().flatten()[steps * (parameter.numel() - 1) // (MARK_LENGTH - 1)]
