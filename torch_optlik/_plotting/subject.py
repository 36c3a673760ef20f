"""The thing to plot, whether a torch module or the estimator, with the names to show."""

from typing import Any

from sklearn.utils.validation import check_is_fitted

from .._classifier.qda import FlexibleQDA
from .._reading.batches import labelled_batches
from .._reading.reader import Reader
from .._reading.rows import Rows
from .._support.inputs import class_indices
from ..sklearn import FlexibleQDAClassifier

Model = FlexibleQDA | FlexibleQDAClassifier


class Subject:
    def __init__(self, model: Model) -> None:
        self._estimator: FlexibleQDAClassifier | None = None
        labels: Any = None
        if isinstance(model, FlexibleQDAClassifier):
            check_is_fitted(model)
            self._estimator, model, labels = model, model.model_, model.classes_
        if not isinstance(model, FlexibleQDA):
            raise TypeError(
                f"model must be FlexibleQDA or FlexibleQDAClassifier; got {type(model).__name__}."
                " For a pipeline, pass pipeline[-1], and rows from pipeline[:-1].transform."
            )
        self.model: FlexibleQDA = model
        self.class_names = (
            numbered("class", model.n_classes) if labels is None else [*map(str, labels)]
        )

    def column_names(self, x: Any = None) -> list[str]:
        names = getattr(x, "columns", getattr(self._estimator, "feature_names_in_", None))
        return numbered("feature", self.model.in_features) if names is None else [*map(str, names)]

    def batches(self, data: Any, y: Any) -> list[Any]:
        """As the torch model takes them, and fit to be read more than once."""
        found = labelled_batches(data, y)
        if (estimator := self._estimator) is None:
            return list(found)
        checked = map(estimator._checked_batch, found)
        return [(x, class_indices(estimator.classes_, labels)) for x, labels in checked]

    def rows(self, data: Any, y: Any) -> Rows:
        blocks: list[Rows] = []
        reader = Reader(self.model.in_features, self.model.n_classes)
        reader.read(self.batches(data, y), None, blocks.append)
        if not blocks:
            raise ValueError("the data must hold at least one row, but they are empty")
        return Rows.joined(blocks)


def numbered(noun: str, count: int) -> list[str]:
    return [f"{noun} {index}" for index in range(count)]
