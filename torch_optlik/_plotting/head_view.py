"""A classifier in the space of the rows that its head sees."""

from typing import Any

from torch import Tensor

from .._classifier.base import Classifier, without_untrained
from .._fit.estimation.discriminants import Discriminants


class HeadView:
    def __init__(self, model: Classifier) -> None:
        self._model = model

    def rows(self, x: Any) -> Tensor:
        return self._model._for_head(self._model._as_rows(x))

    def in_user_units(self, rows: Tensor) -> Tensor:
        """The inverse of `rows`. Normalised rows stay so, since their lengths are lost."""
        model = self._model
        return rows / model._gain + (0 if model.normalize else model._center)

    def logits(self, rows: Tensor) -> Tensor:
        model = self._model
        return without_untrained(model, model._logits(rows), model._limits().untrained)

    def discriminants(self) -> Discriminants:
        return self._model._discriminants()
