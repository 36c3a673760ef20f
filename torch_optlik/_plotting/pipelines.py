"""Taking a scikit-learn pipeline apart, so that a plot can show the estimator at its end."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from torch import Tensor

from .._support.inputs import as_array
from ..sklearn import FlexibleQDAClassifier


class Preprocessing:
    """The steps that a pipeline applies to its input before the estimator sees it."""

    def __init__(self, steps: list[Any]) -> None:
        # A pipeline also skips these when it predicts. imbalanced-learn's samplers act in a fit.
        self.steps = [
            step
            for step in steps
            if step not in (None, "passthrough") and not hasattr(step, "fit_resample")
        ]

    def transform(self, x: Any) -> Any:
        """Return the rows that the estimator sees, given the pipeline's own input."""
        if isinstance(x, Tensor):
            x = as_array(x)
        for step in self.steps:
            x = step.transform(x)
        return x

    def transform_point(self, point: Any) -> Any:
        """Return the one row that the estimator sees, given one sample of the pipeline's input."""
        rows = as_array(self.transform(self._as_one_row(point)))
        if len(rows) != 1:
            raise ValueError(f"point must be one row of the pipeline's input; got {len(rows)} rows")
        return getattr(rows, "iloc", rows)[0]

    def output_names(self) -> Any:
        """Return the names of the transformed columns, or None if a step does not tell them."""
        names = None
        for step in self.steps:
            try:
                names = step.get_feature_names_out(names)
            except (AttributeError, ValueError):
                return None
        return names

    def _as_one_row(self, point: Any) -> Any:
        """Return a sample as a table of one row, with the column names of the fit if it had any."""
        if hasattr(point, "columns"):
            return point
        if isinstance(point, Tensor):
            point = as_array(point)
        fitted_names = getattr(self.steps[0], "feature_names_in_", None)
        if fitted_names is None:
            if hasattr(point, "to_frame"):
                return point.to_frame().T
            return point[None] if isinstance(point, np.ndarray) else [point]

        import pandas as pd  # Only a pipeline that was fitted on a data frame needs it.

        names = list(fitted_names)
        if hasattr(point, "keys") and set(point.keys()) == set(names):
            point = [point[name] for name in names]
        elif len(point) != len(names) or isinstance(point, dict):
            raise ValueError(f"point must have a value for each of the columns {names}")
        frame = pd.DataFrame([list(point)], columns=names, dtype=object)
        # A gap does not show its column's type, and as a float it would upset an encoder of text.
        return frame.astype(frame.dropna(axis=1).infer_objects().dtypes)


def split_pipeline(pipeline: Pipeline) -> tuple[Preprocessing, FlexibleQDAClassifier]:
    """Return a pipeline's preprocessing, and the estimator in which it must end."""
    steps = list(_flat_steps(pipeline))
    last = steps.pop() if steps else None
    if not isinstance(last, FlexibleQDAClassifier):
        raise TypeError(
            f"a pipeline must end in a FlexibleQDAClassifier; this one ends in {last!r}"
        )
    return Preprocessing(steps), last


def _flat_steps(pipeline: Pipeline) -> Iterator[Any]:
    """Yield the steps in order, with those of any inner pipeline in its place."""
    for _, step in pipeline.steps:
        if isinstance(step, Pipeline):
            yield from _flat_steps(step)
        else:
            yield step
