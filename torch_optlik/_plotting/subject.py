"""The thing to plot, whether a torch module or the estimator, with the names to show."""

from typing import Any

from sklearn.utils.validation import check_is_fitted
from torch import nn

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
        return _read(Reader(self.model.in_features, self.model.n_classes), self.batches(data, y))


def predictions(model: Model | nn.Module, data: Any, y: Any) -> Rows:
    """The labelled rows, with each one's class probabilities in place of its features."""
    if isinstance(model, FlexibleQDA) or not isinstance(model, nn.Module):
        rows = (subject := Subject(model)).rows(data, y)
        return rows._replace(x=subject.model.predict_proba(rows.x).cpu())
    rows = _read(Reader(None, None, model), data, y)
    if (found := rows.x.shape[1]) < (needed := max(2, int(rows.labels.max()) + 1)):
        raise ValueError(f"model must give a logit for each of {needed} classes; got {found}")
    return rows._replace(x=rows.x.softmax(1))


def _read(reader: Reader, data: Any, y: Any = None) -> Rows:
    blocks: list[Rows] = []
    reader.read(data, y, blocks.append)
    if not blocks:
        raise ValueError("the data must hold at least one row, but they are empty")
    return Rows.joined(blocks)


def numbered(noun: str, count: int) -> list[str]:
    return [f"{noun} {index}" for index in range(count)]
