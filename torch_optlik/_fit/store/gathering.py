"""From a fit's arguments to its stored rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from ..._gaussians import STRUCTURES, Tied
from ..._held_out.folds import check_one_way_to_hold_out
from ..._reading.reader import Reader
from ..._reading.rows import Rows
from ..._support.formats import check_same_options
from ..request import Request
from .kept import KeptRows
from .statistics import ClassStatistics, store_of
from .store import Store

_POOL_BYTES = 2**26  # of unlabelled rows, and of validation rows


class Source(NamedTuple):
    """The data of a fit, and who reads them."""

    data: Any
    y: Any
    reader: Reader
    unlabelled: Any = None
    groups: Any = None
    validation: Any = None
    distributed: bool = False
    group: Any = None  # of processes
    class_names: Sequence[object] | None = None  # for messages
    class_factors: Tensor | None = None  # that the statistics' rows were weighed by


@dataclass
class Gathered:
    store: Store | None = None  # None until the number of features is known
    unlabelled: KeptRows | None = None  # a sample of the unlabelled rows, once there is one
    validation: Store | None = None
    expected: frozenset[str] = frozenset()  # the arguments that were given, of those two

    def layout(self) -> tuple[Any, ...] | None:
        """What must agree for two to merge."""
        if (store := self.store) is None:
            return None
        return store.n, store.structure.name, store.higher, store.kept.wild_rows

    def merge(self, other: "Gathered") -> None:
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
        self.unlabelled = self.unlabelled or KeptRows(rows.x.shape[1], _POOL_BYTES)
        self.unlabelled.add(rows)

    def add_validation(self, rows: Rows) -> None:
        n = rows.x.shape[1]
        self.validation = self.validation or Store(n, 1, "diag", _POOL_BYTES, ledoit_wolf=False)
        self.validation.add(rows)

    def check_is_complete(self) -> None:
        for name, found in ("unlabelled", self.unlabelled), ("validation", self.validation):
            if name in self.expected and found is None:
                raise ValueError(f"{name} must hold at least one row, but it is empty")


def _merged(own: Store | None, other: Store | None) -> Store | None:
    if own is not None and other is not None:
        own.merge(other)
    return own or other


def gather(source: Source, request: Request) -> Gathered:
    data, y, reader, unlabelled, groups, validation, *_ = source
    check_one_way_to_hold_out(groups, validation)
    if request.rule == "paper" and unlabelled is not None:
        raise ValueError('rule="paper" keeps the class means, so it takes no unlabelled rows')
    given = (name for name in ("unlabelled", "validation") if getattr(source, name) is not None)
    gathered = Gathered(expected=frozenset(given))

    def open_store() -> None:
        if reader.n is not None:
            # If the structure is open, pooled sums serve all, with the classes' kept rows.
            options = request.covariance_type or Tied.name, request.kept_bytes, request.wild_rows
            shrinks = request.estimator == "ledoit_wolf"
            gathered.store = gathered.store or Store(reader.n, 1, *options, ledoit_wolf=shrinks)
            gathered.store.widen(reader.least_classes)

    def keep(rows: Rows) -> None:
        open_store()
        assert gathered.store is not None
        gathered.store.add(rows)

    def keep_validation(rows: Rows) -> None:
        factors = 1 if source.class_factors is None else source.class_factors[rows.labels]
        gathered.add_validation(rows._replace(weights=rows.weights * factors))

    if isinstance(data, ClassStatistics):
        if (
            y is not None
            or groups is not None
            or (reader.backbone is not None and not gathered.expected)
        ):
            raise ValueError(
                "y, groups and backbone must be None with ClassStatistics, which hold the rows"
            )
        gathered.store = _given_store(data, reader, request)
    else:
        open_store()  # to refuse at once a size that cannot fit
        reader.read(data, y, keep, groups=groups)
    if validation is not None:
        reader.read_validation(validation, keep_validation)
    if unlabelled is not None:
        reader.read_unlabelled(unlabelled, gathered.add_unlabelled)
    return gathered


def _given_store(data: ClassStatistics, reader: Reader, request: Request) -> Store:
    store = store_of(data)
    found = {"in_features": store.n, "n_classes": store.n_classes}
    expected = {"in_features": reader.n, "n_classes": reader.n_classes}
    check_same_options(found, {key: size for key, size in expected.items() if size}, "data")
    wanted = request.covariance_type
    if wanted is not None and not STRUCTURES[wanted].can_be_made_from(store.structure):
        check_same_options(
            {"covariance_type": data.covariance_type}, {"covariance_type": wanted}, "data"
        )
    reader.n = store.n
    return store
