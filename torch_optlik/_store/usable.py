"""From all that was stored to what a fit works on: the classes that have rows."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from .._reading.request import Request
from .._reading.rows import Rows
from .gathering import Gathered
from .training import Training


class Note(NamedTuple):
    """A sentence for the report."""

    text: str
    is_warning: bool = False


class Usable(NamedTuple):
    """Its classes are numbered anew, so that labels without rows cost nothing."""

    present: Tensor  # for each of the model's classes, whether it has rows
    training: Training
    keys: Tensor  # equal for kept rows of equal values
    pool: Rows | None
    request: Request
    priors: Tensor
    notes: list[Note]


def usable(gathered: Gathered, request: Request, names: Sequence[object] | None) -> Usable:
    """`names` are the labels by which messages call the classes."""
    store = gathered.store
    if store is None or not (stored := store.training()).weight.any():
        raise ValueError("data must hold at least one row of positive weight, but it is empty")
    request = request.for_classes(store.n_classes)
    if not store.structure.correlates:  # such statistics serve nothing else
        request = request._replace(covariance_type=store.structure.name)
    read, kept = round(store.row_count()), round(stored.rows.copies.sum().item())
    notes = [
        Note(f"Read {read:,} rows of {store.n} features: {kept:,} kept, {read - kept:,} summed.")
    ]
    names, present = names or range(store.n_classes), stored.weight > 0
    if not present.all():
        empty = f"there are no rows of class {listed(names, ~present)}"
        notes.append(Note(f"{empty}, which will not be predicted until it is trained.", True))
    training = stored.of_classes(present, names)
    priors = training.weight if request.priors is None else request.priors[present]
    if not priors.any():
        raise ValueError("priors must be above 0 for at least one class that has rows")
    if request.radius is not None:
        request = request._replace(radius=request.radius[present])
    if request.normalize and training.spilled is not None:  # summed rows cannot be normalised
        training = training.kept_alone()

    pool, priors = gathered.unlabelled_rows(), priors / priors.sum()
    return Usable(present, training, store.kept.keys, pool, request, priors, notes)


def listed(names: Sequence[object], chosen: Tensor) -> str:
    """The first few of the classes in a mask."""
    classes = chosen.nonzero()[:, 0]
    return ", ".join(str(names[c]) for c in classes[:10].tolist()) + ", ..." * (len(classes) > 10)
