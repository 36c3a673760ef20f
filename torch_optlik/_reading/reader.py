"""One pass over a user's data, through a backbone if there is one."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._support.checks import as_count
from .._support.inputs import as_tensor
from . import batches, features
from .backbones import Backbone, device_of
from .groups import is_key
from .progress import shown
from .rows import Rows, block_rows

Consumer = Callable[[Rows], object]


class Reader:
    """It passes checked rows on in blocks, and learns any size that it was not told."""

    def __init__(
        self,
        n: int | None,
        n_classes: int | None,
        backbone: Backbone | None = None,
        ignore_index: int = -100,
        progress: bool | None = False,
    ) -> None:
        self.n = None if n is None else as_count("in_features", n)
        self.n_classes = None if n_classes is None else as_count("n_classes", n_classes)
        self.least_classes = n_classes or 1  # soft labels show classes that have no rows
        # Where the first features arrived. Until any do, where the backbone is.
        self.device = None if backbone is None else device_of(backbone)
        self._has_features = False
        self.backbone, self._ignore_index, self.progress = backbone, ignore_index, progress
        self._feature_axes = 2
        self._ids_key: Any = None

    def read(self, data: Any, y: Any, consume: Consumer, groups: Any = None) -> None:
        """`groups` are the ids of whole rows, or the key or the position of a batch's ids."""
        if groups is not None and is_key(groups) != (y is None):
            raise ValueError(
                "with whole x and y, groups must be an id for each row. With batches, it must be "
                f"the ids' key or position in a batch. Got {type(groups).__name__}."
            )
        self._ids_key = groups if y is None else None
        ids, key = (None, groups) if y is None or groups is None else (groups, 2)
        found = batches.labelled_batches(data, y, self.backbone is not None, ids)
        self._pass_over(found, "batch", partial(self._labelled, key), consume)

    def read_validation(self, data: Any, consume: Consumer) -> None:
        found = batches.validation_batches(data, self.backbone is not None)
        self._pass_over(found, "validation batch", partial(self._labelled, None), consume)

    def read_unlabelled(self, data: Any, consume: Consumer) -> None:
        """Its rows all get the label 0."""
        found = batches.unlabelled_batches(data, self.backbone is not None)
        self._pass_over(found, "unlabelled batch", self._unlabelled, consume)

    def _pass_over(
        self,
        data: Iterable[Any],
        name: str,
        to_rows: Callable[[Any, Backbone], Iterator[Rows]],
        consume: Consumer,
    ) -> None:
        pending: list[Rows] = []
        waiting = 0
        with batches.running(self.backbone) as run:
            for index, batch in enumerate(shown(data, "Reading", self.progress)):
                for rows in _named(to_rows(batch, run), f"{name} {index}"):
                    pending.append(rows)
                    if (waiting := waiting + rows.length) >= block_rows(rows.x.shape[1]):
                        consume(Rows.joined(pending))
                        pending, waiting = [], 0
            if waiting:
                consume(Rows.joined(pending))

    def _labelled(self, key: Any, batch: Any, run: Backbone) -> Iterator[Rows]:
        if key is None:
            batch, ids = self._without_ids(batch), None
        else:
            batch, ids = batches.without_ids(batch, key)
            if ids is None:
                raise ValueError(f"groups={key!r} must be a key or a position of each batch")
        inputs, labels = batches.inputs_and_labels(batch)
        y = as_tensor("y", labels)
        wanted = f"(..., {self.n or 'n'}) that match the labels' shape {tuple(y.shape)}"
        x = self._features(run(inputs), lambda x: features.matches_labels(x, y), wanted)
        self._feature_axes = x.ndim
        if not self._has_features:
            self.device, self._has_features = x.device, True
        if y.numel() > x.shape[:-1].numel() and features.matches_labels(x, y):
            self.least_classes = max(self.least_classes, y.shape[-1])
        yield from features.labelled_rows(
            x, y, self._width(x), self.n_classes, self._ignore_index, ids
        )

    def _unlabelled(self, batch: Any, run: Backbone) -> Iterator[Rows]:
        wanted = f"(..., {self.n or 'n'}), with {self._feature_axes} axes as for the labelled rows"
        output = run(batches.inputs_alone(self._without_ids(batch)))
        x = self._features(output, lambda x: x.ndim == self._feature_axes, wanted)
        labels = torch.zeros(x.shape[:-1], dtype=torch.long, device="cpu")
        yield from features.labelled_rows(x, labels, self._width(x), 1, -1)

    def _without_ids(self, batch: Any) -> Any:
        """Other loaders may be like the training one, and their ids are no input."""
        return batches.without_ids(batch, self._ids_key)[0] if isinstance(batch, Mapping) else batch

    def _features(self, output: Any, has_rows: Callable[[Tensor], bool], wanted: str) -> Tensor:
        def fits(x: Tensor) -> bool:
            return has_rows(x) and self.n in (None, x.shape[-1])

        if self.backbone is None:
            return features.squeezed(as_tensor("x", output), fits)
        return features.backbone_features(output, fits, wanted)

    def _width(self, x: Tensor) -> int:
        if self.n is None and (x.ndim == 0 or x.shape[-1] == 0):
            raise ValueError(f"x must have shape (rows, features); got {tuple(x.shape)}")
        self.n = self.n or x.shape[-1]
        return self.n


@contextmanager
def naming_errors(where: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if type(error) is not ValueError:
            raise
        raise ValueError(f"{where}: {error}").with_traceback(error.__traceback__) from None


def _named(rows: Iterator[Rows], where: str) -> Iterator[Rows]:
    """Errors of the consumer are not the batch's, and pass as they are."""
    with naming_errors(where):
        yield from rows
