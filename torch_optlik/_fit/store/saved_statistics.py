"""`ClassStatistics` as a dictionary of tensors, in every format."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..._gaussians import STRUCTURES
from ..._reading.rows import Rows
from ..._support.formats import FORMAT_VERSION, check_version
from ..request import DEFAULT_KEPT_BYTES, WILD_ROWS
from .moments import Moments
from .store import Store

_COUNTS = ("weight", "rows", "sample_weights", "sample_copies")


def write(store: Store) -> dict[str, Tensor]:
    training = store.training()
    tensors = {f"sample_{name}": value for name, value in training.rows._asdict().items()}
    if training.summed is not None:
        tensors |= training.summed.tensors()
    sizes = store.n, store.n_classes, store.structure.name
    more = store.kept.budget, training.summed is not None, WILD_ROWS.index(store.kept.wild_rows)
    header = _header(FORMAT_VERSION, *sizes, *more)
    return {"header": header} | {name: value.clone() for name, value in tensors.items()}


@torch.inference_mode(False)
def read(state: Mapping[str, Tensor]) -> Store:
    if not isinstance(state, Mapping) or "header" not in state:
        raise ValueError("state must come from ClassStatistics.state_dict(), but it has no header")
    version, *entries = state["header"].tolist()
    check_version(version)
    entries += [DEFAULT_KEPT_BYTES, True] * (version < 2)
    entries += [WILD_ROWS.index("drop")] * (version < 4)
    ranges = [(1, math.inf)] * 2 + [
        (0, len(STRUCTURES)),
        (0, math.inf),
        (0, 2),
        (0, len(WILD_ROWS)),
    ]
    if len(entries) != 6 or not all(a <= e < b for e, (a, b) in zip(entries, ranges, strict=True)):
        raise ValueError(f"state['header'] is damaged: it holds {state['header'].tolist()}")
    n, n_classes, code, budget, summed, wild = entries
    store = Store(n, n_classes, list(STRUCTURES)[code], budget, WILD_ROWS[wild], ledoit_wolf=True)
    if summed:
        store.summed = Moments.empty(store.structure, n, n_classes, store.higher)
        for name, tensor in store.summed.tensors().items():
            tensor.copy_(_entry(state, name, *tensor.shape))
        _check_range("scatter", store.structure.variances(store.summed.scatter), 0)
    store.add(_take_sample_out(state, store) if version == 1 else _kept_rows(state, store, version))
    return store


def pop_format_1(attributes: dict[str, Any]) -> dict[str, Tensor]:
    """The state of an object that was pickled in format 1, taken out of its attributes."""
    sizes = attributes["in_features"], attributes.pop("n_classes"), attributes["covariance_type"]
    sample = {f"sample_{name}": value for name, value in vars(attributes.pop("_sample")).items()}
    return {"header": _header(1, *sizes)} | vars(attributes.pop("_moments")) | sample


def _header(version: int, n: int, n_classes: int, covariance_type: str, *more: int) -> Tensor:
    code = list(STRUCTURES).index(covariance_type)
    return torch.tensor([version, n, n_classes, code, *more], device="cpu")


def _entry(
    state: Mapping[str, Tensor],
    name: str,
    *shape: int | None,
    dtypes: tuple[torch.dtype, ...] = (torch.float64,),
) -> Tensor:
    """None stands for any length."""
    value = state.get(name)
    if value is not None and value.dtype in dtypes and value.ndim == len(shape):
        sizes = zip(shape, value.shape, strict=True)
        if all(size in (None, found) for size, found in sizes):
            _check_range(name, value, 0 if name in _COUNTS else -math.inf)
            return value.cpu()
    found = "nothing" if value is None else (tuple(value.shape), value.dtype)
    raise ValueError(f"state[{name!r}] must be {shape, dtypes[0]}; got {found}")


def _check_range(name: str, values: Tensor, low: float, high: float = math.inf) -> None:
    for end in values.aminmax() if values.numel() else ():
        if not (end.isfinite() and low <= end.item() < high):
            raise ValueError(f"state[{name!r}] is damaged: it holds {end.item():g}")


def _kept_rows(state: Mapping[str, Tensor], store: Store, version: int) -> Rows:
    x = _entry(state, "sample_x", None, store.n, dtypes=(torch.float32, torch.float64))
    labels = _entry(state, "sample_labels", len(x), dtypes=(torch.long,))
    _check_range("sample_labels", labels, 0, store.n_classes)
    weights, copies = (_entry(state, f"sample_{name}", len(x)) for name in ("weights", "copies"))
    groups = None if version < 3 else _entry(state, "sample_groups", len(x), dtypes=(torch.long,))
    return Rows.single(x, labels, weights, groups)._replace(copies=copies)


def _take_sample_out(state: Mapping[str, Tensor], store: Store) -> Rows:
    """Format 1 summed all rows, and also kept a few of each class in slots."""
    weights = _entry(state, "sample_weights", store.n_classes, None)
    x, used = _entry(state, "sample_x", *weights.shape, store.n), weights > 0
    rows = Rows.single(x[used], used.nonzero()[:, 0], weights[used])
    sums = store.summed
    assert sums is not None
    whole = used.sum(1) == sums.rows
    if whole.all():
        store.summed = None
        return rows

    variances = sums.structure.variances(sums.scatter)
    floor = 1e-10 * variances
    sums.add_rows(rows._replace(weights=-rows.weights, copies=-rows.copies))
    # What is left of a class that was sampled whole, or of a column that varied only in the
    # sample, is rounding error.
    sums.weight[whole], sums.mean[whole] = 0, 0
    varies = (variances > floor) & (sums.structure.group_totals(sums.weight) > 0).unsqueeze(1)
    for stack in sums.scatter, sums.third, sums.fourth:
        if stack is not None:
            stack *= sums.structure.from_matrices(varies.unsqueeze(1) & varies.unsqueeze(2))
    return rows
