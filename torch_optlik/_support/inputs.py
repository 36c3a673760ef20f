"""Turning what users pass into tensors: features, class labels and weights."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .checks import check_tensor, first_failure, in_label_order
from .numerics import working_dtype

SEVERAL_LABELS = (
    "For several labels a row, train a LogOddsHead, or fit "
    "OneVsRestClassifier(FlexibleQDAClassifier())."
)
_ANY_LABELS = "Number the classes from 0, or use torch_optlik.sklearn, which takes any labels."
# For each argument, what to do about the usual reasons that it is no array of numbers
_REMEDIES = {
    "x": "A loader goes to evaluate or fit, and sets of unequal length to SetQDA.",
    "y": _ANY_LABELS,
}


def as_tensor(name: str, value: Any) -> Tensor:
    """Takes anything like an array of numbers, without rounding its floats."""
    if not isinstance(value, Tensor):
        if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
            raise ValueError(
                f"{name} is a masked array, whose hidden entries would count as data. Leave them "
                "out: sets may differ in length if they come as a list."
            )
        try:
            value = _stacked(value)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"{name} must be a tensor or an array of numbers; got {type(value).__name__} "
                f"with other contents or ragged rows. {_REMEDIES.get(name, '')}".rstrip()
            ) from error
    check_tensor(name, value)
    return value


def on_device(x: Tensor, device: torch.device) -> Tensor:
    """In its own dtype, except on Apple's MPS, which has no float64."""
    return x.to(device, torch.float32 if device.type == "mps" else None)


def as_array(value: Any) -> Any:
    """For scikit-learn, which is left whatever it reads or refuses well by itself."""
    is_table = hasattr(value, "columns") or getattr(value, "dtype", object) != object  # noqa: E721
    if is_table and not isinstance(value, Tensor):
        return value
    try:
        tensor = as_tensor("X", value).detach().cpu()
    except TypeError:
        return value
    return (tensor.to(working_dtype(tensor)) if tensor.is_floating_point() else tensor).numpy()


def is_lazy_column(value: Any) -> bool:
    """Whether it is a column of a Hugging Face dataset."""
    return hasattr(type(value), "__getitem__") and "column_name" in getattr(value, "__dict__", ())


def _stacked(value: Any) -> Tensor:
    if is_lazy_column(value):
        value = value[:]  # in one go, which is far quicker
    if isinstance(value, Tensor):
        return value
    if isinstance(value, list | tuple) and _holds_tensors(value):
        return torch.stack([_stacked(item) for item in value])
    array = np.array(_without_mixed_types(value), order="C")
    if array.dtype == object and array.ndim > 0 and not isinstance(value, list | tuple):
        return _stacked(array.tolist())
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), copy=False))


def _holds_tensors(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return len(value) > 0 and _holds_tensors(value[0])
    return isinstance(value, Tensor)


def _without_mixed_types(value: Any) -> Any:
    """NumPy would make objects of a frame's bool or nullable columns. Missing values become NaN."""
    if not hasattr(value, "iloc"):
        return value
    kinds = set(value.dtypes) if value.ndim == 2 else {value.dtype}
    is_plain = len(kinds) == 1 and all(isinstance(kind, np.dtype) for kind in kinds)
    if is_plain or any(kind.kind not in "biuf" for kind in kinds):
        return value
    return value.astype(np.float64)


def as_column(name: str, value: Any, rows: int) -> Tensor:
    column = as_tensor(name, value)
    if column.shape not in ((rows,), (rows, 1)):
        raise ValueError(
            f"{name} must have shape ({rows},) or ({rows}, 1), one value for each row of x; "
            f"got {tuple(column.shape)}"
        )
    return column.detach().reshape(rows)


def as_labels(y: Any, rows: int, n_classes: int, first: int = 0) -> Tensor:
    """An error counts the rows from `first`."""
    given = as_column("y", y, rows)
    labels = given.long()
    valid = (labels >= 0) & (labels < n_classes)
    if given.is_floating_point():
        valid = valid & (labels == given)
    if (index := first_failure(valid)) is not None:
        found, grow = given[index[0]].item(), "ClassStatistics.add_classes makes room for more."
        raise ValueError(
            f"y must hold whole class labels from 0 to {n_classes - 1}; got {found} in row "
            f"{first + index[0]}. {grow if found >= n_classes else _ANY_LABELS}"
        )
    return labels


def class_indices(classes: NDArray[Any], y: NDArray[Any]) -> NDArray[Any]:
    """The position of each label among the sorted `classes`."""
    if not (known := np.isin(y, classes)).all():
        raise ValueError(
            f"y must hold labels from {classes!r}; got {y[~known][0]!r}. To add a class later, "
            "name it in the classes= of partial_fit, or use ClassStatistics.add_classes."
        )
    return np.searchsorted(classes, y)


def as_batch(x: Any, y: Any, weight: Any, n: int, n_classes: int) -> tuple[Tensor, Tensor, Tensor]:
    """Finite rows (B, n), their labels and their float64 weights, all on the CPU."""
    x = as_tensor("x", x).detach().cpu()
    if x.ndim != 2 or x.shape[1] != n:
        raise ValueError(f"x must have shape (rows, {n}), for {n} features; got {tuple(x.shape)}")
    x = x.to(working_dtype(x) if x.is_floating_point() else torch.float64)
    # Larger values would overflow float64 in the fourth moments.
    largest = 1e70 if x.dtype == torch.float64 else math.inf
    if len(x) and not all(end.abs() < largest for end in x.aminmax()):
        row, column = (~(x.abs() < largest)).nonzero()[0].tolist()
        raise ValueError(
            f"x must be finite, without NaN or infinity, and below 1e70; got {x[row, column]:g} "
            f"in row {row}, column {column}"
        )
    labels = as_labels(y, len(x), n_classes).cpu()
    return x, labels, as_weights(weight, len(x))


def as_weights(weight: Any, rows: int, first: int = 0) -> Tensor:
    """One for each row, in float64 on the CPU. A number stands for all rows, and None for 1."""
    given = as_tensor("weight", 1.0 if weight is None else weight)
    weights = as_column("weight", given.expand(rows) if given.ndim == 0 else given, rows)
    weights = weights.cpu().double()
    if (index := first_failure((weights >= 0) & weights.isfinite())) is not None:
        raise ValueError(
            f"weight must be finite and not negative; got {weights[index[0]]:g} in row "
            f"{first + index[0]}"
        )
    return weights


def as_mask(mask: Any) -> Tensor:
    """Zeros and ones serve too, as tokenisers give them."""
    found = as_tensor("mask", mask)
    is_binary = found.dtype == torch.bool or first_failure((found == 0) | (found == 1)) is None
    return found.bool() if is_binary else found


def as_priors(priors: Any, n_classes: int | None = None) -> Tensor:
    values = as_tensor("priors", in_label_order(priors)).detach().cpu().double()
    if not (values.isfinite().all() and (values >= 0).all() and values.any()):
        raise ValueError(
            "priors must be finite, not negative and not all 0; got "
            f"{values.flatten()[:20].tolist()}"
        )
    if n_classes is not None and values.shape != (n_classes,):
        raise ValueError(
            f"priors must have shape ({n_classes},), one for each class; got {tuple(values.shape)}"
        )
    return values / values.sum()
