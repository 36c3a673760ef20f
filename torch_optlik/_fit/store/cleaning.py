"""From all that was stored to what a fit works on: sound rows, of the classes that have any."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._reading.rows import Rows, evenly_spaced, evenly_thinned
from ..request import Request
from .fit_rows import FitRows
from .gathering import Gathered
from .store import Store
from .wild_rows import far_rows, refuse_wild_sums, wild_rows

_UNLIKE = (
    "the validation rows are grossly unlike the training rows, so the settings and the temperature "
    "that they choose may be useless. Give both the same preprocessing. In a pipeline, pass X_val "
    'and y_val, with transform_input=["X_val"].'
)


class Note(NamedTuple):
    """A sentence for the report."""

    text: str
    is_warning: bool = False


class CleanedData(NamedTuple):
    """Its classes are numbered anew, so that labels without rows cost nothing."""

    present: Tensor  # for each of the model's classes, whether it has rows
    training: FitRows
    keys: Tensor  # equal for kept rows of equal values
    pool: Rows | None
    validation: Rows | None  # a sample that weighs as much as all of them
    request: Request
    priors: Tensor
    row_counts: Tensor
    notes: list[Note]


def cleaned(gathered: Gathered, request: Request, names: Sequence[object] | None) -> CleanedData:
    """`names` are the labels by which messages call the classes."""
    store = gathered.store
    if store is None or not (stored := store.training()).weight.any():
        raise ValueError("data must hold at least one row of positive weight, but it is empty")
    request = request.for_classes(store.n_classes)
    if not store.structure.correlates:  # such statistics serve nothing else
        request = request._replace(covariance_type=store.structure.name)
    gathered.check_is_complete()
    names, keys = names or range(store.n_classes), store.kept.keys
    read, kept = round(stored.row_counts.sum().item()), round(stored.rows.copies.sum().item())
    notes = [
        Note(f"Read {read:,} rows of {store.n} features: {kept:,} kept, {read - kept:,} summed.")
    ]
    exempt = torch.arange(store.n_classes)  # the classes whose far rows stay
    if store.kept.wild_rows == "drop":
        far, wild = _far_and_wild(stored, keys)
        exempt = stored.rows.labels[far & ~wild]
        notes += _wild_notes(stored.rows.where(wild), names, "training")
        stored, keys = stored.with_rows(stored.rows.where(~wild)), keys[~wild]
        refuse_wild_sums(stored.rows, keys, stored.summed)

    if not (present := stored.weight > 0).all():
        empty = f"there are no rows of class {listed(names, ~present)}"
        notes.append(Note(f"{empty}, which will not be predicted until it is trained.", True))
    training = stored.of_classes(present.nonzero()[:, 0], names)
    priors = training.weight if request.priors is None else request.priors[present]
    if not priors.any():
        raise ValueError("priors must be above 0 for at least one class that has rows")
    if request.radius is not None:
        request = request._replace(radius=request.radius[present])
    if request.normalize and training.summed is not None:  # summed rows cannot be normalised
        training = training.kept_alone("normalize=True")

    validation, pool = None, None
    if gathered.validation is not None:
        validation = _validation_rows(gathered.validation, stored, keys, names, notes, exempt)
    if gathered.pool is not None:
        gathered.pool.settle()
        pool = gathered.pool.rows
    priors, counts = priors / priors.sum(), stored.row_counts[present]
    return CleanedData(present, training, keys, pool, validation, request, priors, counts, notes)


def sound_means(store: Store) -> Tensor:
    """(C, n), of the rows that a fit does not leave out, as they came."""
    stored = store.training()
    if store.kept.wild_rows == "drop":
        stored = stored.with_rows(stored.rows.where(~_far_and_wild(stored, store.kept.keys)[1]))
    return stored.summary.mean


def _far_and_wild(stored: FitRows, keys: Tensor) -> tuple[Tensor, Tensor]:
    far = far_rows(stored.rows, keys, stored.summed)
    return far, wild_rows(stored.rows, far, stored.row_counts)


def _wild_notes(wild: Rows, names: Sequence[object], role: str) -> list[Note]:
    if wild.length == 0:
        return []
    first, count = wild.x[0], round(wild.copies.sum().item())
    values, column = ", ".join(f"{value:g}" for value in first[:4]), int(first.abs().argmax())
    text = (
        f"left out {count:,} {role} row{'s' * (count > 1)} unlike all the others, as fill values "
        f"and empty inputs are. One, of class {names[int(wild.labels[0])]}, starts with {values}, "
        f"and has {first[column]:g} in column {column}. To fit on every row, pass "
        'wild_rows="keep", to the ClassStatistics if you use one.'
    )
    return [Note(text, True)]


def _validation_rows(
    store: Store,
    training: FitRows,
    keys: Tensor,
    names: Sequence[object],
    notes: list[Note],
    exempt: Tensor,
) -> Rows:
    stored, present = store.training(), training.weight > 0
    rows = stored.rows._replace(weights=stored.rows.weights * stored.growth[stored.rows.labels])
    known = torch.isin(rows.labels, present.nonzero()[:, 0])
    if not known.all():
        count, labels = round(rows.weights[~known].sum().item()), rows.labels[~known].unique()
        text = f"left out {count:,} validation rows of class {listed(names, labels)}"
        notes.append(Note(f"{text}, which the training rows lack.", True))
    rows = rows.where(known)
    if _are_grossly_unlike(rows, training):
        notes.append(Note(_UNLIKE, True))
    some = evenly_thinned(training.rows.labels, 8)  # training rows, which show what is ordinary
    both = Rows.joined([rows, training.rows.where(some)])
    far = far_rows(both, torch.cat([store.kept.keys[known], keys[some]]), None)
    wild = wild_rows(both, far, both.totals(both.copies, training.n_classes))[: rows.length]
    wild &= ~torch.isin(rows.labels, exempt)
    notes += _wild_notes(rows.where(wild), names, "validation")
    rows = rows.where(~wild)
    return rows._replace(labels=(present.cumsum(0) - 1)[rows.labels])


def _are_grossly_unlike(rows: Rows, training: FitRows) -> bool:
    """Whether most lie several deviations from their class's mean, or all lie in one spot."""
    columns = training.columns
    used = ~columns.ignored() & ~columns.constant
    if min(rows.length, training.row_counts.sum().item()) < 10 or not used.any():
        return False
    rows, deviation = rows.take(evenly_spaced(rows.length, 1024)), columns.total_variance.sqrt()
    typical = ((rows.x - training.summary.mean[rows.labels]) / deviation).abs().median(0).values
    width = rows.x.double().std(0) / columns.variance.sqrt()
    return bool(typical[used].square().mean() > 3**2 or width[used].square().mean() < 0.1**2)


def listed(names: Sequence[object], classes: Tensor) -> str:
    """The first few of these classes, which are a mask or numbers. Not every number has a name."""
    numbers = (classes.nonzero()[:, 0] if classes.dtype == torch.bool else classes).tolist()
    shown = (str(names[c] if c < len(names) else c) for c in numbers[:10])
    return ", ".join(shown) + ", ..." * (len(numbers) > 10)
