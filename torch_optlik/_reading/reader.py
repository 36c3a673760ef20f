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
    """It passes the rows on in blocks. Their one extra is `groups`."""

    noun = "rows"
    _feature_axes = 2

    def read_unlabelled(self, data: Any, consume: Callable[[Rows], object]) -> None:
        """Its rows all get the label 0."""
        found = batches.unlabelled_batches(data, self._cuts())
        self._pass_over(found, "unlabelled batch {}", self._unlabelled, consume)

    def _cuts(self) -> batches.Cuts:
        return batches.in_one_piece if self.backbone is None else batches.for_a_backbone

    def _in_blocks(self, parts: Iterator[Rows]) -> Iterator[Rows]:
        pending, waiting = [], 0
        for rows in parts:
            pending.append(rows)
            if (waiting := waiting + rows.length) >= block_rows(rows.x.shape[1]):
                yield Rows.joined(pending)
                pending, waiting = [], 0
        if waiting:
            yield Rows.joined(pending)

    def _samples(
        self, batch: Any, keys: dict[str, Any], extras: dict[str, Any], run: Backbone
    ) -> Iterator[Rows]:
        if keys:
            batch = batches.without_entry(batch, keys["groups"])[0]
        inputs, labels = batches.inputs_and_labels(self._without_extras(batch))
        y = as_tensor("y", labels)
        wanted = f"(..., {self.n or 'n'}) that match the labels' shape {tuple(y.shape)}"
        x = self._features(run(inputs), lambda x: features.matches_labels(x, y), wanted)
        self._feature_axes = x.ndim
        self._note_arrival(x)
        if y.numel() > x.shape[:-1].numel() and features.matches_labels(x, y):
            self.least_classes = max(self.least_classes, y.shape[-1])
        yield from features.labelled_rows(
            x, y, self._width(x), self.n_classes, self._ignore_index, extras.get("groups")
        )

    def _unlabelled(self, batch: Any, run: Backbone) -> Iterator[Rows]:
        wanted = f"(..., {self.n or 'n'}), with {self._feature_axes} axes as for the labelled rows"
        output = run(batches.inputs_alone(self._without_extras(batch)))
        x = self._features(output, lambda x: x.ndim == self._feature_axes, wanted)
        labels = torch.zeros(x.shape[:-1], dtype=torch.long, device="cpu")
        yield from features.labelled_rows(x, labels, self._width(x), 1, -1)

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
