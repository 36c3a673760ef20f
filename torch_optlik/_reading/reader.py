"""Reading labelled and unlabelled rows."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .._support.inputs import as_tensor
from . import batches, features
from .backbones import Backbone
from .rows import Rows, block_rows
from .walk import Walk


class Reader(Walk[Rows]):
    """A pass over data whose samples are rows. It hands them on as `Rows`, in large blocks.

    The only extra that rows may have is `groups`.
    """

    noun = "rows"
    # The labelled features had this many axes: 2 for plain rows, and more for tokens or pixels.
    # Unlabelled features have no labels to show their shape, and must have as many.
    _feature_axes = 2

    def read_unlabelled(self, data: Any, consume: Callable[[Rows], object]) -> None:
        """Pass unlabelled rows to `consume`. They all get the label 0."""
        found = batches.unlabelled_batches(data, self._cuts())
        self._pass_over(found, "unlabelled batch {}", self._unlabelled, consume)

    def _cuts(self) -> batches.Cuts:
        """Return the way to cut whole data into batches. Only a backbone needs small ones."""
        return batches.in_one_piece if self.backbone is None else batches.for_a_backbone

    def _in_blocks(self, parts: Iterator[Rows]) -> Iterator[Rows]:
        """Join the rows of successive batches until they fill a block."""
        pending: list[Rows] = []
        pending_rows = 0
        for rows in parts:
            pending.append(rows)
            pending_rows += rows.length
            if pending_rows >= block_rows(rows.x.shape[1]):
                yield Rows.joined(pending)
                pending = []
                pending_rows = 0
        if pending_rows:
            yield Rows.joined(pending)

    def _samples(
        self, batch: Any, keys: dict[str, Any], extras: dict[str, Any], run: Backbone
    ) -> Iterator[Rows]:
        """Yield the checked rows of one labelled batch."""
        if keys:
            batch, _ = batches.without_entry(batch, keys["groups"])
        inputs, labels = batches.inputs_and_labels(self._without_extras(batch))
        y = as_tensor("y", labels)
        wanted = f"(..., {self.n or 'n'}) that match the labels' shape {tuple(y.shape)}"
        x = self._features(run(inputs), lambda x: features.matches_labels(x, y), wanted)
        self._feature_axes = x.ndim
        self._note_arrival(x)
        if features.has_soft_labels(x, y):
            self.least_classes = max(self.least_classes, y.shape[-1])
        yield from self._rows_of(x, y, extras.get("groups"))

    def _rows_of(self, x: Tensor, y: Tensor, groups: Any) -> Iterator[Rows]:
        """Yield the checked rows for one batch's features, labels and ids of groups."""
        n = self._settle_width(x)
        return features.labelled_rows(x, y, n, self.n_classes, self._ignore_index, groups)

    def _unlabelled(self, batch: Any, run: Backbone) -> Iterator[Rows]:
        """Yield the checked rows of one unlabelled batch."""
        wanted = f"(..., {self.n or 'n'}), with {self._feature_axes} axes as for the labelled rows"
        output = run(batches.inputs_alone(self._without_extras(batch)))
        x = self._features(output, lambda x: x.ndim == self._feature_axes, wanted)
        labels = torch.zeros(x.shape[:-1], dtype=torch.long, device="cpu")
        n = self._settle_width(x)
        yield from features.labelled_rows(x, labels, n, n_classes=1, ignore_index=-1)

    def _features(self, output: Any, has_rows: Callable[[Tensor], bool], wanted: str) -> Tensor:
        """Return the features in a backbone's output, or in the inputs if there is no backbone.

        `has_rows` tells whether a tensor has the right leading axes. `wanted` describes the right
        shape, for an error.
        """

        def fits(x: Tensor) -> bool:
            return has_rows(x) and self.n in (None, x.shape[-1])

        if self.backbone is None:
            return features.squeezed(as_tensor("x", output), fits)
        return features.backbone_features(output, fits, wanted)

    def _settle_width(self, x: Tensor) -> int:
        """Return the number of features, and take it from `x` if it is not known yet."""
        if self.n is None:
            if x.ndim == 0 or x.shape[-1] == 0:
                raise ValueError(f"x must have shape (rows, features); got {tuple(x.shape)}")
            self.n = x.shape[-1]
        return self.n
