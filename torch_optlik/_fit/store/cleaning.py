"""From all that was stored to what a fit works on: sound rows, of the classes that have any.

A row is *sound* unless `wild_rows.py` takes it for a fault, such as a fill value.
"""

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
_MOST_LISTED = 10


class Note(NamedTuple):
    """A sentence for the report."""

    text: str
    is_warning: bool = False


class CleanedData(NamedTuple):
    """What a fit works on. The classes are numbered anew, leaving out those without rows."""

    present: Tensor  # for each of the model's classes, whether it has rows
    training: FitRows
    keys: Tensor  # hashes of the kept rows, which are equal for equal values
    unlabelled: Rows | None
    validation: Rows | None  # a sample that weighs as much as all of them
    request: Request
    priors: Tensor
    row_counts: Tensor
    notes: list[Note]


class _SoundRows(NamedTuple):
    """The stored rows without the wild ones."""

    training: FitRows
    keys: Tensor
    wild: Rows
    exempt: Tensor  # the labels of the classes whose far rows stay


def cleaned(gathered: Gathered, request: Request, names: Sequence[object] | None) -> CleanedData:
    """Check and tidy the gathered rows. `names` are the labels by which messages call classes."""
    store = gathered.store
    if store is None or not store.training().weight.any():
        raise ValueError("data must hold at least one row of positive weight, but it is empty")
    request = request.for_classes(store.n_classes)
    if not store.structure.correlates:  # Such statistics serve no other structure.
        request = request._replace(covariance_type=store.structure.name)
    gathered.check_is_complete()
    names = names or range(store.n_classes)

    sound = _sound_rows(store)
    if store.kept.wild_rows == "drop":
        refuse_wild_sums(sound.training.rows, sound.keys, sound.training.summed)
    notes = [_note_on_reading(store.training()), *_notes_on_wild(sound.wild, names, "training")]

    present = sound.training.weight > 0
    if not present.all():
        empty = f"there are no rows of class {listed(names, ~present)}"
        notes.append(Note(f"{empty}, which will not be predicted until it is trained.", True))
    training = sound.training.of_classes(present.nonzero()[:, 0], names)
    priors = training.weight if request.priors is None else request.priors[present]
    if not priors.any():
        raise ValueError("priors must be above 0 for at least one class that has rows")
    if request.radius is not None:
        request = request._replace(radius=request.radius[present])
    if request.normalize:
        training = training.kept_alone("normalize=True")  # Summed rows cannot be normalised.
    if request.estimator != "ledoit_wolf":
        training = training.without_higher_moments()

    validation = None
    if gathered.validation is not None:
        validation, notes_on_validation = _validation_rows(gathered.validation, sound, names)
        notes += notes_on_validation
    return CleanedData(
        present=present,
        training=training,
        keys=sound.keys,
        unlabelled=gathered.unlabelled_rows(),
        validation=validation,
        request=request,
        priors=priors / priors.sum(),
        row_counts=sound.training.row_counts[present],
        notes=notes,
    )


def sound_means(store: Store) -> Tensor:
    """Return the class means (C, n) of the rows that a fit does not leave out."""
    return _sound_rows(store).training.summary.mean


def listed(names: Sequence[object], classes: Tensor) -> str:
    """Return the names of the first few of these classes, which come as a mask or as numbers."""
    if classes.dtype == torch.bool:
        classes = classes.nonzero()[:, 0]
    # A validation row may have a label beyond those that have a name.
    shown = [str(names[c] if c < len(names) else c) for c in classes[:_MOST_LISTED].tolist()]
    if len(classes) > _MOST_LISTED:
        shown.append("...")
    return ", ".join(shown)


def _sound_rows(store: Store) -> _SoundRows:
    """Part the stored rows into the sound and the wild. With wild_rows="keep", all are sound."""
    stored = store.training()
    keys = store.kept.keys
    if store.kept.wild_rows == "keep":
        return _SoundRows(stored, keys, Rows.empty(store.n), torch.arange(store.n_classes))
    rows = stored.rows
    is_far = far_rows(rows, keys, stored.summed)
    is_wild = wild_rows(rows, is_far, stored.row_counts)
    return _SoundRows(
        training=stored.with_rows(rows.where(~is_wild)),
        keys=keys[~is_wild],
        wild=rows.where(is_wild),
        exempt=rows.labels[is_far & ~is_wild],
    )


def _note_on_reading(stored: FitRows) -> Note:
    read = round(stored.row_counts.sum().item())
    text = f"Read {read:,} rows of {stored.n} features"
    if stored.keeps_all_rows:
        return Note(f"{text}.")
    kept = round(stored.rows.copies.sum().item())
    return Note(f"{text}: {kept:,} kept, {read - kept:,} summed.")


def _notes_on_wild(wild: Rows, names: Sequence[object], role: str) -> list[Note]:
    """Return a warning that describes the wild rows, if there are any."""
    if wild.length == 0:
        return []
    count = round(wild.copies.sum().item())
    noun = "rows" if count > 1 else "row"
    first = wild.x[0]
    start = ", ".join(f"{value:g}" for value in first[:4])
    column = int(first.abs().argmax())
    text = (
        f"left out {count:,} {role} {noun} unlike all the others, as fill values "
        f"and empty inputs are. One, of class {names[int(wild.labels[0])]}, starts with {start}, "
        f"and has {first[column]:g} in column {column}. To fit on every row, pass "
        'wild_rows="keep", to the ClassStatistics if you use one.'
    )
    return [Note(text, is_warning=True)]


def _validation_rows(
    store: Store, sound: _SoundRows, names: Sequence[object]
) -> tuple[Rows, list[Note]]:
    """Return the validation rows that can be scored, with their new labels, and any warnings."""
    training = sound.training
    present = training.weight > 0
    stored = store.training()
    rows = stored.rows._replace(weights=stored.rows.weights * stored.growth[stored.rows.labels])
    notes = []

    is_known = torch.isin(rows.labels, present.nonzero()[:, 0])
    if not is_known.all():
        count = round(rows.weights[~is_known].sum().item())
        unknown = listed(names, rows.labels[~is_known].unique())
        text = f"left out {count:,} validation rows of class {unknown}"
        notes.append(Note(f"{text}, which the training rows lack.", is_warning=True))
    rows = rows.where(is_known)
    if _are_grossly_unlike(rows, training):
        notes.append(Note(_UNLIKE, is_warning=True))

    # The validation rows may be too few to show what is ordinary, so some training rows join them.
    examples = evenly_thinned(training.rows.labels, 8)
    both = Rows.joined([rows, training.rows.where(examples)])
    keys = torch.cat([store.kept.keys[is_known], sound.keys[examples]])
    is_far = far_rows(both, keys, None)
    is_wild = wild_rows(both, is_far, both.totals(both.copies, training.n_classes))[: rows.length]
    is_wild &= ~torch.isin(rows.labels, sound.exempt)
    notes += _notes_on_wild(rows.where(is_wild), names, "validation")

    rows = rows.where(~is_wild)
    new_labels = present.cumsum(0) - 1
    return rows._replace(labels=new_labels[rows.labels]), notes


def _are_grossly_unlike(rows: Rows, training: FitRows) -> bool:
    """Return whether most rows lie 3 deviations from their class's mean, or all lie in one spot."""
    columns = training.columns
    used = ~columns.ignored() & ~columns.constant
    if min(rows.length, training.row_counts.sum().item()) < 10 or not used.any():
        return False
    rows = rows.take(evenly_spaced(rows.length, 1024))
    offsets = (rows.x - training.summary.mean[rows.labels]) / columns.total_variance.sqrt()
    typical_offset = offsets.abs().median(0).values
    width = rows.x.double().std(0) / columns.variance.sqrt()
    are_far = typical_offset[used].square().mean() > 3**2
    are_in_one_spot = width[used].square().mean() < 0.1**2
    return bool(are_far or are_in_one_spot)
