"""Turning what users pass into tensors: features, class labels and weights."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .checks import check_tensor, first_failure, in_label_order
from .numerics import working_dtype

# These two remedies end several error messages.
SEVERAL_LABELS = (
    "For several labels a row, train a LogOddsHead, or fit "
    "OneVsRestClassifier(FlexibleQDAClassifier())."
)
_ANY_LABELS = "Number the classes from 0, or use torch_optlik.sklearn, which takes any labels."
# These are the remedies for the usual reasons that each argument is no array of numbers.
_REMEDIES = {
    "x": "A loader goes to evaluate or fit, and sets of unequal length to SetQDA.",
    "y": _ANY_LABELS,
}


def as_tensor(name: str, value: Any) -> Tensor:
    """Return anything like an array of numbers as a tensor, without rounding its floats."""
    if not isinstance(value, Tensor):
        if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
            raise ValueError(
                f"{name} is a masked array, whose hidden entries would count as data. Leave them "
                "out: sets may differ in length if they come as a list."
            )
        try:
            value = _converted(value)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"{name} must be a tensor or an array of numbers; got {type(value).__name__} "
                f"with other contents or ragged rows. {_REMEDIES.get(name, '')}".rstrip()
            ) from error
    check_tensor(name, value)
    return value


def on_device(x: Tensor, device: torch.device) -> Tensor:
    """Return `x` on the device. It keeps its dtype, except on Apple's MPS, which has no float64."""
    return x.to(device, torch.float32 if device.type == "mps" else None)


def as_array(value: Any) -> Any:
    """Return the value in a form that scikit-learn reads, such as a tensor as a NumPy array.

    Whatever scikit-learn reads or refuses well by itself is returned as it is.
    """
    is_frame = hasattr(value, "columns")
    is_typed_array = getattr(value, "dtype", object) != object  # noqa: E721
    if (is_frame or is_typed_array) and not isinstance(value, Tensor):
        return value
    try:
        tensor = as_tensor("X", value).detach().cpu()
    except TypeError:
        return value
    if tensor.is_floating_point():
        tensor = tensor.to(working_dtype(tensor))  # NumPy has no bfloat16.
    return tensor.numpy()


def is_lazy_column(value: Any) -> bool:
    """Return whether the value is a column of a Hugging Face dataset."""
    return hasattr(type(value), "__getitem__") and "column_name" in getattr(value, "__dict__", ())


def _converted(value: Any) -> Tensor:
    """Do the work of `as_tensor`, and leave the errors of NumPy and torch for it to explain."""
    if is_lazy_column(value):
        value = value[:]  # Reading it in one go is far quicker than row by row.
    if isinstance(value, Tensor):
        return value
    if isinstance(value, list | tuple) and _holds_tensors(value):
        return torch.stack([_converted(item) for item in value])
    array = np.array(_without_mixed_types(value), order="C")
    if array.dtype == object and array.ndim > 0 and not isinstance(value, list | tuple):
        # The objects may be numbers, arrays or tensors, which a list lets us stack.
        return _converted(array.tolist())
    native_dtype = array.dtype.newbyteorder("=")  # torch takes only this machine's byte order.
    return torch.from_numpy(array.astype(native_dtype, copy=False))


def _holds_tensors(value: Any) -> bool:
    """Return whether the first entry of these nested lists is a tensor."""
    if isinstance(value, list | tuple):
        return len(value) > 0 and _holds_tensors(value[0])
    return isinstance(value, Tensor)


def _without_mixed_types(value: Any) -> Any:
    """Return a pandas table of mixed or nullable numbers in float64, and anything else as it is.

    NumPy would make objects of such a table. Its missing values become NaN.
    """
    if not hasattr(value, "iloc"):
        return value
    dtypes = set(value.dtypes) if value.ndim == 2 else {value.dtype}
    has_one_numpy_type = len(dtypes) == 1 and all(isinstance(dtype, np.dtype) for dtype in dtypes)
    is_numeric = all(dtype.kind in "biuf" for dtype in dtypes)  # bool, int, unsigned or float
    if has_one_numpy_type or not is_numeric:
        return value
    return value.astype(np.float64)


def as_column(name: str, value: Any, rows: int) -> Tensor:
    """Return an argument that has one value for each row as a tensor (rows,)."""
    column = as_tensor(name, value)
    if column.shape not in ((rows,), (rows, 1)):
        raise ValueError(
            f"{name} must have shape ({rows},) or ({rows}, 1), one value for each row of x; "
            f"got {tuple(column.shape)}"
        )
    return column.detach().reshape(rows)


def as_labels(y: Any, rows: int, n_classes: int, first: int = 0) -> Tensor:
    """Return checked class labels (rows,) as integers. An error numbers the rows from `first`."""
    given = as_column("y", y, rows)
    labels = given.long()
    valid = (labels >= 0) & (labels < n_classes)
    if given.is_floating_point():
        valid = valid & (labels == given)
    if (index := first_failure(valid)) is not None:
        found = given[index[0]].item()
        remedy = _ANY_LABELS
        if found >= n_classes:
            remedy = "ClassStatistics.add_classes makes room for more."
        raise ValueError(
            f"y must hold whole class labels from 0 to {n_classes - 1}; got {found} in row "
            f"{first + index[0]}. {remedy}"
        )
    return labels


def class_indices(classes: NDArray[Any], y: NDArray[Any]) -> NDArray[Any]:
    """Return the position of each label among the sorted `classes`."""
    known = np.isin(y, classes)
    if not known.all():
        raise ValueError(
            f"y must hold labels from {classes!r}; got {y[~known][0]!r}. To add a class later, "
            "name it in the classes= of partial_fit, or use ClassStatistics.add_classes."
        )
    return np.searchsorted(classes, y)


def as_batch(x: Any, y: Any, weight: Any, n: int, n_classes: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return finite rows (B, n), their labels and their float64 weights, all on the CPU."""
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
    """Return a checked weight for each row, in float64 on the CPU.

    A number stands for all the rows, and None for 1. An error numbers the rows from `first`.
    """
    given = as_tensor("weight", 1.0 if weight is None else weight)
    if given.ndim == 0:
        given = given.expand(rows)
    weights = as_column("weight", given, rows).cpu().double()
    if (index := first_failure((weights >= 0) & weights.isfinite())) is not None:
        raise ValueError(
            f"weight must be finite and not negative; got {weights[index[0]]:g} in row "
            f"{first + index[0]}"
        )
    return weights


def as_mask(mask: Any) -> Tensor:
    """Return a mask as a tensor. Zeros and ones, which tokenisers give, become booleans.

    Any other values keep their dtype, for the caller to refuse.
    """
    found = as_tensor("mask", mask)
    is_binary = found.dtype == torch.bool or first_failure((found == 0) | (found == 1)) is None
    return found.bool() if is_binary else found


def as_priors(priors: Any, n_classes: int | None = None) -> Tensor:
    """Return priors that sum to 1, in float64 on the CPU. A Series or dict goes by label."""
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
