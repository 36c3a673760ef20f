"""From a fit's arguments to its stored rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from ..._gaussians import STRUCTURES, Tied
from ..._reading.reader import Reader
from ..._reading.rows import Rows
from ..._support.formats import check_same_options
from ..request import Request
from .kept import KeptRows
from .statistics import ClassStatistics, store_of
from .store import Store

_SAMPLE_BYTES = 2**26  # the budget for unlabelled rows, and that for validation rows


class Source(NamedTuple):
    """The data of a fit as the user gave them, and the reader that will read them."""

    data: Any
    y: Any
    reader: Reader
    unlabelled: Any = None
    groups: Any = None
    validation: Any = None
    distributed: bool = False
    group: Any = None  # of processes
    class_names: Sequence[object] | None = None  # for messages
    class_factors: Tensor | None = None  # on each class's weights; the statistics have them already


@dataclass
class Gathered:
    """All that was read. Those of several processes can be merged."""

    store: Store | None = None  # None until the number of features is known
    unlabelled: KeptRows | None = None  # a sample of the unlabelled rows, once any were read
    validation: Store | None = None
    expected: frozenset[str] = frozenset()  # which of "unlabelled" and "validation" were given

    def layout(self) -> tuple[Any, ...] | None:
        """Return what must agree for two of these to merge."""
        store = self.store
        if store is None:
            return None
        return store.n, store.structure.name, store.higher, store.kept.wild_rows

    def merge(self, other: "Gathered") -> None:
        """Take in all that the other has read."""
        self.store = _merged(self.store, other.store)
        self.validation = _merged(self.validation, other.validation)
        self.expected |= other.expected
        unlabelled = other.unlabelled_rows()
        if unlabelled is not None:
            self.add_unlabelled(unlabelled)

    def unlabelled_rows(self) -> Rows | None:
        if self.unlabelled is None:
            return None
        self.unlabelled.settle()
        return self.unlabelled.rows

    def add_unlabelled(self, rows: Rows) -> None:
        if self.unlabelled is None:
            self.unlabelled = KeptRows(rows.x.shape[1], _SAMPLE_BYTES)
        self.unlabelled.add(rows)

    def add_validation(self, rows: Rows) -> None:
        if self.validation is None:
            self.validation = Store(rows.x.shape[1], 1, "diag", _SAMPLE_BYTES, ledoit_wolf=False)
        self.validation.add(rows)

    def check_is_complete(self) -> None:
        """Raise if unlabelled or validation data were given, but held no row."""
        for name in sorted(self.expected):
            if getattr(self, name) is None:
                raise ValueError(f"{name} must hold at least one row, but it is empty")


def gather(source: Source, request: Request) -> Gathered:
    """Read the training rows, and then any validation rows and unlabelled rows."""
    if request.rule == "paper" and source.unlabelled is not None:
        raise ValueError('rule="paper" keeps the class means, so it takes no unlabelled rows')
    given = [name for name in ("unlabelled", "validation") if getattr(source, name) is not None]
    gathered = Gathered(expected=frozenset(given))
    if isinstance(source.data, ClassStatistics):
        gathered.store = _store_of_statistics(source, request, reads_other_rows=bool(given))
    else:
        gathered.store = _read_into_store(source, request)

    def keep_validation(rows: Rows) -> None:
        if source.class_factors is not None:
            rows = rows._replace(weights=rows.weights * source.class_factors[rows.labels])
        gathered.add_validation(rows)

    if source.validation is not None:
        source.reader.read_validation(source.validation, keep_validation)
    if source.unlabelled is not None:
        source.reader.read_unlabelled(source.unlabelled, gathered.add_unlabelled)
    return gathered


def _read_into_store(source: Source, request: Request) -> Store | None:
    """Read the training rows. Return None if there are none, and their width is unknown."""
    reader = source.reader

    def new_store(n: int) -> Store:
        # If the structure is open, pooled sums serve any, together with the kept rows.
        structure = request.covariance_type or Tied.name
        return Store(
            n,
            reader.least_classes,
            structure,
            request.kept_bytes,
            request.wild_rows,
            ledoit_wolf=request.estimator == "ledoit_wolf",
        )

    # Opening the store at once refuses a size that cannot fit before any row is read.
    store = None if reader.n is None else new_store(reader.n)

    def keep(rows: Rows) -> None:
        nonlocal store
        store = store or new_store(rows.x.shape[1])
        store.widen(reader.least_classes)
        store.add(rows)

    reader.read(source.data, source.y, keep, groups=source.groups)
    return store


def _store_of_statistics(source: Source, request: Request, reads_other_rows: bool) -> Store:
    """Return the store of the user's statistics, after checking that it serves this fit."""
    reader = source.reader
    has_idle_backbone = reader.backbone is not None and not reads_other_rows
    if source.y is not None or source.groups is not None or has_idle_backbone:
        raise ValueError(
            "y, groups and backbone must be None with ClassStatistics, which hold the rows"
        )
    store = store_of(source.data)
    found = {"in_features": store.n, "n_classes": store.n_classes}
    expected = {"in_features": reader.n, "n_classes": reader.n_classes}
    check_same_options(found, {key: size for key, size in expected.items() if size}, "data")
    wanted = request.covariance_type
    if wanted is not None and not STRUCTURES[wanted].can_be_made_from(store.structure):
        held = {"covariance_type": store.structure.name}
        check_same_options(held, {"covariance_type": wanted}, "data")
    reader.n = store.n
    return store


def _merged(own: Store | None, other: Store | None) -> Store | None:
    """Merge the other store into `own` and return that. If one is None, return the other."""
    if own is not None and other is not None:
        own.merge(other)
    return own or other
