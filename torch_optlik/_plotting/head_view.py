"""A classifier in the space of the rows that its head sees."""

from typing import Any

from torch import Tensor

from .._classifier.base import Classifier, without_untrained
from .._fit.estimation.discriminants import Discriminants


class HeadView:
    """The private steps of a classifier that the plots need, gathered in one place.

    A classifier centres and scales its rows, and may normalise them, before its head sees them.
    """

    def __init__(self, model: Classifier) -> None:
        self._model = model

    def rows(self, x: Any) -> Tensor:
        """Return the user's rows as the head sees them."""
        return self._model._for_head(self._model._as_rows(x))

    def in_user_units(self, rows: Tensor) -> Tensor:
        """Undo `rows`. Normalised rows stay normalised, since their lengths are lost."""
        model = self._model
        unscaled = rows / model._gain
        return unscaled if model.normalize else unscaled + model._center

    def logits(self, rows: Tensor) -> Tensor:
        """Return the logits by which the model predicts, given rows as the head sees them."""
        model = self._model
        return without_untrained(model, model._logits(rows), model._limits().untrained)

    def discriminants(self) -> Discriminants:
        """Return the model's discriminant coordinates, for rows as the head sees them."""
        return self._model._discriminants()
