"""`FlexibleQDA` as a scikit-learn classifier."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets, unique_labels
from sklearn.utils.validation import check_is_fitted, validate_data

from ._fitting.covariances import Estimator
from ._fitting.statistics import ClassStatistics
from ._modules.classifier import logits_at_any_distance
from ._modules.qda import FlexibleQDA

__all__ = ["FlexibleQDAClassifier"]


class FlexibleQDAClassifier(ClassifierMixin, BaseEstimator):
    """Quadratic discriminant analysis with optimistic likelihoods, computed in float64.

    The parameters are those of `FlexibleQDA`. Values for each class follow the order of `classes_`.

    Attributes:
        classes_: the labels.
        model_: the fitted `FlexibleQDA`, which shows the settings that were chosen.
        statistics_: the `ClassStatistics` that `partial_fit` adds to. They hold a sample of the
            training rows, and prediction does not need them.

    Example:
        >>> model = FlexibleQDAClassifier().fit([[0], [1], [2], [8], [9], [11]], list("aaabbb"))
        >>> model.predict([[1.5], [7]]).tolist()
        ['a', 'b']
    """

    classes_: NDArray[Any]
    model_: FlexibleQDA
    statistics_: ClassStatistics

    def __init__(
        self,
        *,
        divergence: str = "fisher_rao",
        ambiguity: str = "covariance",
        radius: float | Sequence[float] | str = "auto",
        covariance_estimator: Estimator = "auto",
        pooling: float | str = "auto",
        temperature: float | str = "auto",
        covariance_type: str = "full",
        priors: Sequence[float] | None = None,
    ) -> None:
        self.divergence = divergence
        self.ambiguity = ambiguity
        self.radius = radius
        self.covariance_estimator = covariance_estimator
        self.pooling = pooling
        self.temperature = temperature
        self.covariance_type = covariance_type
        self.priors = priors

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> "FlexibleQDAClassifier":
        """Fit anew. A weight of 2 counts as the row twice."""
        return self._fit(X, y, sample_weight, classes=None, resume=False)

    def partial_fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        classes: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> "FlexibleQDAClassifier":
        """Add rows and fit to all so far. The first call needs `classes`, the labels to expect."""
        resume = hasattr(self, "classes_")
        if not resume and classes is None:
            raise ValueError("classes must be passed on the first call to partial_fit")
        if (
            resume
            and classes is not None
            and not np.array_equal(unique_labels(classes), self.classes_)
        ):
            raise ValueError(f"classes must stay {self.classes_!r}; got {classes!r}")
        return self._fit(X, y, sample_weight, self.classes_ if resume else classes, resume)

    def predict(self, X: ArrayLike) -> NDArray[Any]:
        """The likeliest label of each row."""
        indices = self._logits(X).argmax(1).numpy()
        return np.asarray(self.classes_[indices])

    def predict_proba(self, X: ArrayLike) -> NDArray[np.float64]:
        """Class probabilities, (rows, classes)."""
        return self._logits(X).softmax(1).numpy()

    def predict_log_proba(self, X: ArrayLike) -> NDArray[np.float64]:
        """Their logarithms, which stay finite far from the data."""
        return self._logits(X).log_softmax(1).numpy()

    def decision_function(self, X: ArrayLike) -> NDArray[np.float64]:
        """The logits, (rows, classes); for two classes, the log odds of the second, (rows,)."""
        logits = self._logits(X)
        return (logits[:, 1] - logits[:, 0] if logits.shape[1] == 2 else logits).numpy()

    @torch.no_grad()
    def score_samples(self, X: ArrayLike) -> NDArray[np.float64]:
        """`FlexibleQDA.log_density`: high for familiar rows."""
        rows = self._rows(X)
        return self.model_.log_density(rows).numpy()

    @torch.no_grad()
    def _logits(self, X: ArrayLike) -> torch.Tensor:
        rows = self._rows(X)
        return logits_at_any_distance(self.model_, rows)

    def _rows(self, X: ArrayLike) -> Any:
        check_is_fitted(self)
        return validate_data(self, X, dtype=np.float64, reset=False)

    def _fit(
        self, X: Any, y: Any, sample_weight: Any, classes: Any, resume: bool
    ) -> "FlexibleQDAClassifier":
        # Validation writes attributes, so work on a copy until nothing can fail.
        draft = copy.copy(self)
        X, y = validate_data(draft, X, y, dtype=[np.float64, np.float32], reset=not resume)
        check_classification_targets(y)
        draft.classes_ = unique_labels(y if classes is None else classes)
        if not (known := np.isin(y, draft.classes_)).all():
            raise ValueError(f"y must hold labels from {draft.classes_!r}; got {y[~known][0]!r}")
        if sample_weight is not None and not np.any(np.asarray(sample_weight)) and not resume:
            raise ValueError("sample_weight must have at least one weight that is not zero")

        shape = X.shape[1], len(draft.classes_)
        with torch.random.fork_rng(devices=[]):  # the fit overwrites the random initial state
            draft.model_ = FlexibleQDA(*shape, **self.get_params(deep=False), dtype=torch.float64)
        if resume:
            draft.statistics_ = copy.deepcopy(self.statistics_)
        else:
            draft.statistics_ = ClassStatistics(*shape, covariance_type=self.covariance_type)
        labels = torch.from_numpy(np.searchsorted(draft.classes_, y))
        draft.statistics_.update(X, labels, sample_weight)
        draft.model_.fit(draft.statistics_, progress=False)
        self.__dict__ = draft.__dict__
        return self
