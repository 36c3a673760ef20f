"""`ClassStatistics`, the public form of a `Store`: all that a fit needs from the data."""

import copy
import math
from collections import Counter
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from ..._reading.groups import group_codes
from ..._reading.rows import Rows
from ..._support.checks import as_count, as_number, check_choice, warn
from ..._support.formats import check_same_options
from ..._support.inputs import as_array, as_batch
from ..request import DEFAULT_KEPT_BYTES, WILD_ROWS
from . import saved_statistics
from .store import Store


class ClassStatistics:
    """The training rows up to a budget of bytes, and the exact class moments of any beyond it.

    Everything is held on the CPU. The rows are kept as they came, so treat saved statistics as you
    treat the data.

    Args:
        in_features: the number of features n.
        n_classes: the number of classes C.
        covariance_type: "full" statistics serve a fit of any type, and beyond the budget take
            24 C n² bytes. "tied" and "lowrank" ones serve both of those, and "diag" ones their own.
        kept_bytes: the budget for rows, at 32 bytes more than its features for each. Settings are
            chosen on those that are kept. Rows that look wild are kept beyond it, even at 0.
        wild_rows: "drop" or "keep", as for `FlexibleQDA`. It holds in any fit from them.

    Attributes:
        in_features, n_classes, covariance_type, wild_rows: those in use.

    Example:
        >>> import torch
        >>> stats = ClassStatistics(1, 2)
        >>> _ = stats.update(torch.tensor([[1.0], [3.0], [7.0]]), torch.tensor([0, 0, 1]))
        >>> stats.counts.tolist(), stats.means.tolist()
        ([2.0, 1.0], [[2.0], [7.0]])
    """

    def __init__(
        self,
        in_features: int,
        n_classes: int,
        *,
        covariance_type: str = "full",
        kept_bytes: int = DEFAULT_KEPT_BYTES,
        wild_rows: str = "drop",
    ) -> None:
        check_choice("wild_rows", wild_rows, WILD_ROWS)
        self.in_features = as_count("in_features", in_features)
        self.covariance_type = covariance_type
        budget = int(as_number("kept_bytes", kept_bytes))
        n_classes = as_count("n_classes", n_classes)
        self._store = Store(
            self.in_features, n_classes, covariance_type, budget, wild_rows, ledoit_wolf=True
        )

    @property
    def wild_rows(self) -> str:
        return self._store.kept.wild_rows

    @property
    def n_classes(self) -> int:
        return self._store.n_classes

    @property
    def counts(self) -> Tensor:
        """The total weight of each class, (C,)."""
        return self._store.training().weight

    @property
    def means(self) -> Tensor:
        """The mean of each class, (C, n), with zeros for a class without rows."""
        return self._store.training().summary.mean

    @property
    def scatter(self) -> Tensor:
        """The weighted sum of (x - mean)(x - mean)ᵀ over the rows of each class.

        Its shape is (C, n, n) for "full" statistics. "diag" ones have the diagonals alone, (C, n).
        "tied" and "lowrank" ones have the total over the classes, (n, n).
        """
        structure = self._store.structure
        return structure.unstack(self._store.training().moments(structure).scatter)

    def update(self, x: Tensor, y: Tensor, weight: Tensor | None = None) -> "ClassStatistics":
        """Add rows (B, n) with their labels (B,). A weight of 2 counts as the row twice.

        A batch that is refused changes nothing.
        """
        add_rows(self, x, y, weight)
        return self

    def merge(self, other: "ClassStatistics", classes: Any = None) -> "ClassStatistics":
        """Add the rows that `other` has seen. It stays as it is, and this one's budget holds.

        Args:
            other: statistics with the same options, but for `kept_bytes`.
            classes: the label here of each of the other's classes. The two may then differ in
                `n_classes`, and these grow to hold the largest label. Equal labels join classes.
        """
        if not isinstance(other, ClassStatistics):
            raise TypeError(f"other must be a ClassStatistics; got {type(other).__name__}")
        options = self._options()
        if classes is not None:
            classes = _as_labels(classes, math.inf)
            del options["n_classes"]  # The two need not agree in it.
            if len(classes) != other.n_classes:
                raise ValueError(
                    f"classes must have a label for each of the other's {other.n_classes} classes; "
                    f"got {len(classes)}: {classes}"
                )
        check_same_options(other._options(), options, "other")
        # A store must not be read while it changes.
        source = copy.deepcopy(other._store) if other is self else other._store
        self._store.merge(source, classes)
        return self

    def select_classes(self, classes: Any) -> "ClassStatistics":
        """Keep the classes with these labels, and number them from 0 in this order.

        A removed class leaves no row, mean or sum of its own. But two sums of the rows beyond
        `kept_bytes` are pooled over the classes, and are only scaled to the rows that remain: how
        often each column is not zero, and, with a warning, a "tied" or "lowrank" scatter.
        """
        labels = _as_labels(classes, self.n_classes)
        repeated = [label for label, count in Counter(labels).items() if count > 1]
        if repeated:
            raise ValueError(f"classes must name each label once, but it repeats {repeated}")
        self._store.select(labels)
        return self

    def add_classes(self, count: int) -> "ClassStatistics":
        """Make room for `count` new labels after the present ones."""
        self._store.widen(self.n_classes + as_count("count", count))
        return self

    def state_dict(self) -> dict[str, Tensor]:
        """Return a copy of the state as plain tensors, for `torch.save` or safetensors."""
        return saved_statistics.write(self._store)

    def load_state_dict(self, state: Mapping[str, Tensor]) -> "ClassStatistics":
        """Replace the state with one of the same options. It warns if `kept_bytes` changes."""
        loaded = ClassStatistics.from_state_dict(state)
        check_same_options(loaded._options(), self._options(), "the saved state")
        theirs = loaded._store.kept.budget
        own = self._store.kept.budget
        if theirs != own:
            warn(
                f"the saved state has kept_bytes={theirs}, which replaces kept_bytes={own}. To "
                "keep yours, use merge(ClassStatistics.from_state_dict(state))."
            )
        self._store = loaded._store
        return self

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Tensor]) -> "ClassStatistics":
        """Return statistics with the options and the contents of a saved state."""
        statistics = cls.__new__(cls)
        statistics._adopt(saved_statistics.read(state))
        return statistics

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the store as its `state_dict`, so that the pickle names no private class."""
        attributes = {name: value for name, value in vars(self).items() if name != "_store"}
        return attributes | {"state": self.state_dict()}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        if "state" in attributes:
            state = attributes.pop("state")
        else:
            state = saved_statistics.pop_format_1(attributes)
        vars(self).update(attributes)
        self._adopt(saved_statistics.read(state))

    def __repr__(self) -> str:
        rows = round(self._store.training().row_counts.sum().item())
        shown = self._options() | {"kept_bytes": self._store.kept.budget, "rows": rows}
        return f"ClassStatistics({', '.join(f'{key}={value!r}' for key, value in shown.items())})"

    def _adopt(self, store: Store) -> None:
        """Hold this store, and take its options."""
        self.in_features = store.n
        self.covariance_type = store.structure.name
        self._store = store

    def _options(self) -> dict[str, Any]:
        """Return the options in which statistics must agree to be merged or loaded."""
        keys = "in_features", "n_classes", "covariance_type", "wild_rows"
        return {key: getattr(self, key) for key in keys}


def _as_labels(classes: Any, limit: float) -> list[int]:
    """Return the argument `classes` as a list of whole labels below `limit`."""
    given = np.asarray(as_array(classes), object)
    if given.ndim != 1 or len(given) == 0:
        raise ValueError(f"classes must be a sequence of at least one label; got {classes!r}")
    for label in given:
        is_whole = isinstance(label, Real) and not isinstance(label, bool) and label % 1 == 0
        if not (is_whole and 0 <= label < limit):
            most = f" to {limit - 1}" if limit < math.inf else ""
            raise ValueError(f"classes must hold whole labels from 0{most}; got {label!r}")
    return [int(label) for label in given]


def store_of(statistics: ClassStatistics) -> Store:
    """Return the statistics' own store, for a fit to read. Users have no method for this."""
    return statistics._store


def add_rows(statistics: ClassStatistics, x: Any, y: Any, weight: Any, groups: Any = None) -> Rows:
    """Add rows as `ClassStatistics.update` does, with the ids of their groups, and return them."""
    x, labels, weights = as_batch(x, y, weight, statistics.in_features, statistics.n_classes)
    codes = None if groups is None else group_codes(groups, (len(x),))
    rows = Rows.single(x, labels, weights, codes)
    statistics._store.add(rows)
    return rows
