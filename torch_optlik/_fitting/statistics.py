"""What a fit needs from the data, gathered in one pass."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._gaussians import STRUCTURES, structure_of
from .._support.checks import as_count, check_memory
from .._support.formats import FORMAT_VERSION, check_same_options, check_version
from .._support.inputs import as_batch
from .moments import Moments
from .sample import Sample, rows_per_class

_OPTIONS = ["in_features", "n_classes", "covariance_type"]


def block_rows(n: int) -> int:
    """Rows to take in at once: each block pays for re-centring the moments of its classes."""
    return min(max(2**21 // n, 4096), 16384)


class ClassStatistics:
    """Class moments and a bounded sample of rows, in memory that does not grow with the data.

    Everything is held in float64 on the CPU. The sample holds training rows as they came, so
    treat saved statistics as you treat the data.

    Args:
        in_features: the number of features n.
        n_classes: the number of classes C.
        covariance_type: "full" statistics serve a fit of any type, and take 24 C n² bytes.
            "tied" and "diag" ones are far smaller, and serve only their own.

    Example:
        >>> stats = ClassStatistics(1, 2)
        >>> _ = stats.update(torch.tensor([[1.0], [3.0], [7.0]]), torch.tensor([0, 0, 1]))
        >>> stats.counts.tolist(), stats.means.tolist()
        ([2.0, 1.0], [[2.0], [7.0]])
    """

    _keeps_fourth_moments = True
    _keeps_sample = True

    def __init__(self, in_features: int, n_classes: int, *, covariance_type: str = "full") -> None:
        structure_of(covariance_type)
        self.in_features = as_count("in_features", in_features)
        self.n_classes = as_count("n_classes", n_classes)
        self.covariance_type = covariance_type
        self._moments, self._sample = self._allocate(self.n_classes)

    @property
    def counts(self) -> Tensor:
        """The total weight of each class, (C,)."""
        return self._moments.weight.clone()

    @property
    def means(self) -> Tensor:
        """(C, n), with zeros for a class without rows."""
        return self._moments.mean.clone()

    @property
    def scatter(self) -> Tensor:
        """The weighted sum of (x - mean)(x - mean)ᵀ: (C, n, n); (n, n) if tied; (C, n) if diag."""
        return self._moments.structure.unstack(self._moments.scatter).clone()

    @torch.inference_mode(False)
    def update(self, x: Tensor, y: Tensor, weight: Tensor | None = None) -> "ClassStatistics":
        """Add rows (B, n) with their labels (B,). A weight of 2 counts as the row twice.

        A batch that is refused changes nothing.
        """
        self._add_checked(*as_batch(x, y, weight, self.in_features, self.n_classes))
        return self

    @torch.inference_mode(False)
    def merge(self, other: "ClassStatistics") -> "ClassStatistics":
        """Add the rows that `other` has seen. `other` stays as it is."""
        if not isinstance(other, ClassStatistics):
            raise TypeError(f"other must be a ClassStatistics; got {type(other).__name__}")
        check_same_options(other._options(), self._options(), "other")
        other = copy.deepcopy(other) if other is self else other
        self._sample.add(other._sample)
        self._moments.add(other._moments)
        return self

    @torch.inference_mode(False)
    def add_classes(self, count: int) -> "ClassStatistics":
        """Make room for `count` new labels after the present ones."""
        n_classes = self.n_classes + as_count("count", count)
        moments, sample = self._allocate(n_classes)
        for name, old in self._moments.tensors().items():
            getattr(moments, name)[: len(old)] = old
        sample.add(self._sample)
        self.n_classes, self._moments, self._sample = n_classes, moments, sample
        return self

    def state_dict(self) -> dict[str, Tensor]:
        """A copy of the state as plain tensors, for `torch.save` or safetensors."""
        tensors = {name: tensor.clone() for name, tensor in self._tensors().items()}
        code = list(STRUCTURES).index(self.covariance_type)
        header = [FORMAT_VERSION, self.in_features, self.n_classes, code]
        return {"header": torch.tensor(header, device="cpu"), **tensors}

    @torch.inference_mode(False)
    def load_state_dict(self, state: Mapping[str, Tensor]) -> "ClassStatistics":
        """Replace the state with one that was saved with the same options."""
        check_same_options(_saved_options(state), self._options(), "the saved state")
        tensors = self._tensors()
        for name, tensor in tensors.items():
            found = (tuple(state[name].shape), state[name].dtype) if name in state else "nothing"
            if found != (expected := (tuple(tensor.shape), tensor.dtype)):
                raise ValueError(f"state[{name!r}] must be {expected}; got {found}")
        for name, tensor in tensors.items():
            tensor.copy_(state[name])
        return self

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Tensor]) -> "ClassStatistics":
        """Statistics with the options and the contents of a saved state."""
        return cls(**_saved_options(state)).load_state_dict(state)

    def __repr__(self) -> str:
        options = ", ".join(f"{key}={value!r}" for key, value in self._options().items())
        return f"ClassStatistics({options}, rows={int(self._moments.rows.sum())})"

    def _add_checked(self, x: Tensor, labels: Tensor, weights: Tensor) -> None:
        used = weights.nonzero()[:, 0]
        order = used[labels[used].argsort(stable=True)]
        for start in range(0, len(order), size := block_rows(self.in_features)):
            block = order[start : start + size]
            batch = x.index_select(0, block), labels[block], weights[block]
            if self._keeps_sample:
                self._sample.add_rows(*batch, seen=self._moments.rows)
            self._moments.add_rows(*batch)

    def _options(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in _OPTIONS}

    def _tensors(self) -> dict[str, Tensor]:
        sample = {f"sample_{name}": tensor for name, tensor in vars(self._sample).items()}
        return self._moments.tensors() | sample

    @torch.inference_mode(False)
    def _allocate(self, n_classes: int) -> tuple[Moments, Sample]:
        n, covariance_type = self.in_features, self.covariance_type
        higher = self._keeps_fourth_moments and covariance_type == "full"
        # The sums, and the two working copies that a fit makes of the scatter
        elements = (5 if higher else 3) * math.prod(
            STRUCTURES[covariance_type].stack_shape(n_classes, n)
        )
        elements += 3 * n_classes * rows_per_class(n_classes) * n
        check_memory(f"Fitting {n_classes} classes of {n} features", 8 * elements)
        return Moments.empty(n, n_classes, covariance_type, higher), Sample.empty(n, n_classes)


class FitStatistics(ClassStatistics):
    """Only what one fit will read. They are never saved, and merged only if `distributed`."""

    def __init__(
        self,
        in_features: int,
        n_classes: int,
        covariance_type: str,
        *,
        ledoit_wolf: bool,
        searches: bool,
        distributed: bool,
    ) -> None:
        self._keeps_fourth_moments = ledoit_wolf
        # Tied Ledoit-Wolf reads the sample too, and rank 0 may search where this rank would not.
        self._keeps_sample = searches or (ledoit_wolf and covariance_type == "tied") or distributed
        super().__init__(in_features, n_classes, covariance_type=covariance_type)
        if self._moments.fourth is not None and not distributed:
            self._moments.held = [[] for _ in range(n_classes)]

    def add_block(self, x: Tensor, labels: Tensor) -> None:
        """Add rows that `as_batch` has passed."""
        self._add_checked(x, labels, x.new_ones(len(x), dtype=torch.float64))


def _saved_options(state: Mapping[str, Tensor]) -> dict[str, Any]:
    if not isinstance(state, Mapping) or "header" not in state:
        raise ValueError("state must come from ClassStatistics.state_dict(), but it has no header")
    version, n, n_classes, code = state["header"].tolist()
    check_version(version)
    return dict(zip(_OPTIONS, (n, n_classes, list(STRUCTURES)[code]), strict=True))
