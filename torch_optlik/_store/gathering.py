"""From a fit's arguments to its stored rows."""

from dataclasses import dataclass
from typing import Any

from .._gaussians import STRUCTURES, Tied
from .._reading.reader import Reader
from .._reading.request import Request
from .._reading.rows import Rows
from .._support.formats import check_same_options
from .kept import KeptRows
from .statistics import ClassStatistics, store_of
from .store import Store

_POOL_BYTES = 2**26


@dataclass
class Gathered:
    store: Store | None = None  # None until the number of features is known
    pool: KeptRows | None = None  # a sample of the unlabelled rows, once there is one
    expects_pool: bool = False

    def layout(self) -> tuple[Any, ...] | None:
        """What must agree for two to merge."""
        store = self.store
        return None if store is None else (store.n, store.structure.name, store.higher)

    def merge(self, other: "Gathered") -> None:
        if self.store is not None and other.store is not None:
            self.store.merge(other.store)
        self.store = self.store or other.store
        self.expects_pool |= other.expects_pool
        if other.pool is not None:
            other.pool.settle()
            self.add_unlabelled(other.pool.rows)

    def add_unlabelled(self, rows: Rows) -> None:
        self.pool = self.pool or KeptRows(rows.x.shape[1], _POOL_BYTES)
        self.pool.add(rows)

    def unlabelled_rows(self) -> Rows | None:
        if self.pool is None:
            if self.expects_pool:
                raise ValueError("unlabelled must hold at least one row, but it is empty")
            return None
        self.pool.settle()
        return self.pool.rows


def gather(data: Any, y: Any, unlabelled: Any, reader: Reader, request: Request) -> Gathered:
    gathered = Gathered(expects_pool=unlabelled is not None)

    def open_store() -> None:
        if reader.n is not None:
            # If the structure is open, pooled sums serve all, with the classes' kept rows.
            options = request.covariance_type or Tied.name, request.kept_bytes
            shrinks = request.estimator == "ledoit_wolf"
            gathered.store = gathered.store or Store(reader.n, 1, *options, ledoit_wolf=shrinks)
            gathered.store.widen(reader.least_classes)

    def keep(rows: Rows) -> None:
        open_store()
        assert gathered.store is not None
        gathered.store.add(rows)

    if isinstance(data, ClassStatistics):
        if y is not None or (reader.backbone is not None and unlabelled is None):
            raise ValueError(
                "y and backbone must be None with ClassStatistics, which hold features and labels"
            )
        gathered.store = _given_store(data, reader, request)
    else:
        open_store()  # to refuse at once a size that cannot fit
        reader.read(data, y, keep)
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
