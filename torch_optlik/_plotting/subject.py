"""The thing to plot, whether a torch module, the estimator or a pipeline, with its names."""

from typing import Any, TypeAlias

from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted
from torch import nn

from .._classifier.qda import FlexibleQDA
from .._reading.batches import as_given, inputs_and_labels, labelled_batches
from .._reading.reader import Reader
from .._reading.rows import Rows
from .._support.inputs import class_indices
from ..sklearn import FlexibleQDAClassifier
from .pipelines import Preprocessing, split_pipeline

Model: TypeAlias = FlexibleQDA | FlexibleQDAClassifier | Pipeline


class Subject:
    """The torch model inside whatever a plot was given, and the way to it from the user's data.

    Attributes:
        model: the `FlexibleQDA` to draw.
        class_names: a name for each class, for the legend.
    """

    def __init__(self, model: Model) -> None:
        self._preprocessing = Preprocessing([])
        self._estimator: FlexibleQDAClassifier | None = None
        if isinstance(model, Pipeline):
            self._preprocessing, model = split_pipeline(model)
        if isinstance(model, FlexibleQDAClassifier):
            check_is_fitted(model)
            self._estimator = model
            self.model: FlexibleQDA = model.model_
            self.class_names = [str(label) for label in model.classes_]
        elif isinstance(model, FlexibleQDA):
            self.model = model
            self.class_names = numbered("class", model.n_classes)
        else:
            raise TypeError(
                "model must be FlexibleQDA or FlexibleQDAClassifier, or a Pipeline that ends in "
                f"the latter; got {type(model).__name__}"
            )

    def column_names(self, x: Any = None) -> list[str]:
        """Return a name for each column that the model sees. `x` is the user's data, if any."""
        names = getattr(self._estimator, "feature_names_in_", None)
        if not self._preprocessing.steps:
            return self._named_or_numbered(getattr(x, "columns", names))
        if names is None:
            names = self._preprocessing.output_names()
        # A step such as a scaler keeps a column's name, but not its values.
        return [f"{name}, transformed" for name in self._named_or_numbered(names)]

    def point(self, point: Any) -> Any:
        """Return one sample of the user's data as the model sees it, in its columns' order."""
        if self._preprocessing.steps:
            return self._preprocessing.transform_point(point)
        names = self.column_names()
        if hasattr(point, "iloc") and set(point.keys()) == set(names):
            return point[names]
        return point

    def batches(self, data: Any, y: Any) -> list[Any]:
        """Return the batches as the torch model takes them, in a list that can be read again."""
        given = labelled_batches(data, y)
        if self._estimator is None:
            return list(given)
        batches = []
        for batch in given:
            inputs, labels = inputs_and_labels(batch)
            inputs = self._preprocessing.transform(as_given(inputs))
            x, labels = self._estimator._checked_batch((inputs, labels))
            batches.append((x, class_indices(self._estimator.classes_, labels)))
        return batches

    def rows(self, data: Any, y: Any) -> Rows:
        """Return all the labelled rows as the torch model takes them."""
        reader = Reader(self.model.in_features, self.model.n_classes)
        return _read_all(reader, self.batches(data, y))

    def _named_or_numbered(self, names: Any) -> list[str]:
        if names is None:
            return numbered("feature", self.model.in_features)
        return [str(name) for name in names]


def predictions(model: Model | nn.Module, data: Any, y: Any) -> Rows:
    """Return the labelled rows, with each one's class probabilities in place of its features."""
    if isinstance(model, FlexibleQDA) or not isinstance(model, nn.Module):
        subject = Subject(model)
        rows = subject.rows(data, y)
        return rows._replace(x=subject.model.predict_proba(rows.x).cpu())
    # Any other module is run as a backbone, whose features are its logits.
    rows = _read_all(Reader(None, None, model), data, y)
    found = rows.x.shape[1]
    needed = max(2, int(rows.labels.max()) + 1)
    if found < needed:
        raise ValueError(f"model must give a logit for each of {needed} classes; got {found}")
    return rows._replace(x=rows.x.softmax(1))


def numbered(noun: str, count: int) -> list[str]:
    """Return names such as "class 0" and "class 1"."""
    return [f"{noun} {index}" for index in range(count)]


def _read_all(reader: Reader, data: Any, y: Any = None) -> Rows:
    blocks: list[Rows] = []
    reader.read(data, y, blocks.append)
    if not blocks:
        raise ValueError("the data must hold at least one row, but they are empty")
    return Rows.joined(blocks)
