"""Writing the store of a `ClassStatistics` as a dictionary of tensors, and reading every format.

A state holds a `header`, the fields of the kept `Rows` with the prefix `sample_`, and the fields of
the `Moments` of any summed rows.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._gaussians import STRUCTURES
from ..._reading.rows import Rows
from ..._support.formats import FORMAT_VERSION, check_version
from ..request import DEFAULT_KEPT_BYTES, WILD_ROWS
from .moments import Moments
from .store import Store

# These entries cannot be negative.
_COUNTS = ("weight", "rows", "sample_weights", "sample_copies")


class _StatisticsHeader(NamedTuple):
    """The whole numbers in a state's header, in their order."""

    version: int
    n: int
    n_classes: int
    structure: int  # a position in `STRUCTURES`
    budget: int  # `kept_bytes`; since format 2
    has_sums: int  # 1 if any rows were summed; since format 2
    wild_rows: int  # a position in `WILD_ROWS`; since format 4


def write(store: Store) -> dict[str, Tensor]:
    """Return a copy of all that the store holds, in today's format."""
    training = store.training()
    tensors = {f"sample_{name}": value for name, value in training.rows._asdict().items()}
    if training.summed is not None:
        tensors |= training.summed.tensors()
    header = _StatisticsHeader(
        version=FORMAT_VERSION,
        n=store.n,
        n_classes=store.n_classes,
        structure=list(STRUCTURES).index(store.structure.name),
        budget=store.kept.budget,
        has_sums=training.summed is not None,
        wild_rows=WILD_ROWS.index(store.kept.wild_rows),
    )
    copies = {name: value.clone() for name, value in tensors.items()}
    return {"header": torch.tensor(header, device="cpu")} | copies


@torch.inference_mode(False)
def read(state: Mapping[str, Tensor]) -> Store:
    """Return a new store with the contents of a state of any format, or raise if it is damaged."""
    header = _read_header(state)
    store = Store(
        header.n,
        header.n_classes,
        covariance_type=list(STRUCTURES)[header.structure],
        budget=header.budget,
        wild_rows=WILD_ROWS[header.wild_rows],
        ledoit_wolf=True,
    )
    if header.has_sums:
        store.summed = Moments.empty(store.structure, store.n, store.n_classes, store.higher)
        for name, tensor in store.summed.tensors().items():
            tensor.copy_(_entry(state, name, tensor.shape))
        _check_range("scatter", store.structure.variances(store.summed.scatter), 0)
    if header.version == 1:
        store.add(_take_sample_out(state, store))
    else:
        store.add(_kept_rows(state, store, header.version))
    return store


def pop_format_1(attributes: dict[str, Any]) -> dict[str, Tensor]:
    """Take the data out of the attributes of a pickle of format 1, and return them as a state."""
    structure = list(STRUCTURES).index(attributes["covariance_type"])
    n_classes = attributes.pop("n_classes")
    header = torch.tensor([1, attributes["in_features"], n_classes, structure], device="cpu")
    moments = vars(attributes.pop("_moments"))
    sample = {f"sample_{name}": value for name, value in vars(attributes.pop("_sample")).items()}
    return {"header": header} | moments | sample


def _read_header(state: Mapping[str, Tensor]) -> _StatisticsHeader:
    """Return a state's checked header. Fields that its format lacks get the values it implies."""
    if not isinstance(state, Mapping) or "header" not in state:
        raise ValueError("state must come from ClassStatistics.state_dict(), but it has no header")
    entries = state["header"].tolist()
    version = entries[0]
    check_version(version)
    if version < 2:
        entries += [DEFAULT_KEPT_BYTES, True]
    if version < 4:
        entries.append(WILD_ROWS.index("drop"))
    if len(entries) == len(_StatisticsHeader._fields):
        header = _StatisticsHeader._make(entries)
        if _is_in_range(header):
            return header
    raise ValueError(f"state['header'] is damaged: it holds {state['header'].tolist()}")


def _is_in_range(header: _StatisticsHeader) -> bool:
    return (
        1 <= header.n < math.inf
        and 1 <= header.n_classes < math.inf
        and 0 <= header.structure < len(STRUCTURES)
        and 0 <= header.budget < math.inf
        and 0 <= header.has_sums <= 1
        and 0 <= header.wild_rows < len(WILD_ROWS)
    )


def _entry(
    state: Mapping[str, Tensor],
    name: str,
    shape: tuple[int | None, ...],
    dtypes: tuple[torch.dtype, ...] = (torch.float64,),
) -> Tensor:
    """Return one checked entry of a state, on the CPU. In `shape`, None stands for any length."""
    value = state.get(name)
    if value is None or value.dtype not in dtypes or not _has_shape(value, shape):
        found = "nothing" if value is None else (tuple(value.shape), value.dtype)
        raise ValueError(f"state[{name!r}] must be {tuple(shape), dtypes[0]}; got {found}")
    _check_range(name, value, 0 if name in _COUNTS else -math.inf)
    return value.cpu()


def _has_shape(value: Tensor, shape: tuple[int | None, ...]) -> bool:
    if value.ndim != len(shape):
        return False
    return all(size in (None, found) for size, found in zip(shape, value.shape, strict=True))


def _check_range(name: str, values: Tensor, low: float, high: float = math.inf) -> None:
    """Raise unless all the values are finite, at least `low`, and below `high`."""
    if values.numel() == 0:
        return
    for end in values.aminmax():
        if not (end.isfinite() and low <= end.item() < high):
            raise ValueError(f"state[{name!r}] is damaged: it holds {end.item():g}")


def _kept_rows(state: Mapping[str, Tensor], store: Store, version: int) -> Rows:
    """Return the kept rows of a state of format 2 or later. Groups came with format 3."""
    x = _entry(state, "sample_x", (None, store.n), dtypes=(torch.float32, torch.float64))
    column = (len(x),)
    labels = _entry(state, "sample_labels", column, dtypes=(torch.long,))
    _check_range("sample_labels", labels, 0, store.n_classes)
    weights = _entry(state, "sample_weights", column)
    copies = _entry(state, "sample_copies", column)
    groups = None if version < 3 else _entry(state, "sample_groups", column, dtypes=(torch.long,))
    return Rows.single(x, labels, weights, groups)._replace(copies=copies)


def _take_sample_out(state: Mapping[str, Tensor], store: Store) -> Rows:
    """Return the sampled rows of a state of format 1, and subtract them from the store's sums.

    That format summed all rows, and also kept a few of each class in slots. Today no row is both
    kept and summed.
    """
    weights = _entry(state, "sample_weights", (store.n_classes, None))
    x = _entry(state, "sample_x", (*weights.shape, store.n))
    used = weights > 0  # An empty slot has the weight 0.
    labels = used.nonzero()[:, 0]
    rows = Rows.single(x[used], labels, weights[used])
    sums = store.summed
    assert sums is not None
    is_sampled_whole = used.sum(1) == sums.rows
    if is_sampled_whole.all():
        store.summed = None
        return rows

    # This is a view of the scatter, so the subtraction below changes it too.
    variances = sums.structure.variances(sums.scatter)
    floor = 1e-10 * variances
    sums.add_rows(rows._replace(weights=-rows.weights, copies=-rows.copies))
    # What is left of a class that was sampled whole, or of a column that varied only in the
    # sample, is rounding error.
    sums.weight[is_sampled_whole] = 0
    sums.mean[is_sampled_whole] = 0
    has_rows = sums.structure.group_totals(sums.weight) > 0
    varies = (variances > floor) & has_rows.unsqueeze(1)
    for stack in sums.scatter, sums.third, sums.fourth:
        if stack is not None:
            stack *= sums.structure.from_matrices(varies.unsqueeze(1) & varies.unsqueeze(2))
    return rows
