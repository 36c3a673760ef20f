"""`FlexibleQDA` and `SetQDA` as scikit-learn classifiers."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from sklearn.base import (
    BaseEstimator,
    ClassifierMixin,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.utils.multiclass import check_classification_targets, unique_labels
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from ._classifier.arrays import packed, unpacked
from ._classifier.base import logits_for_prediction
from ._classifier.qda import FlexibleQDA, estimators_model
from ._fit.noisy_labels.audit import LabelAudit
from ._fit.noisy_labels.read_order import ReadOrder
from ._fit.request import DEFAULT_KEPT_BYTES, OPTIONS, Estimator
from ._fit.store.cleaning import sound_means
from ._fit.store.statistics import ClassStatistics, add_rows, store_of
from ._gaussians import DEFAULT_RANK
from ._held_out.folds import check_one_way_to_hold_out
from ._held_out.report import Report
from ._reading.batches import (
    as_given,
    inputs_alone,
    inputs_and_labels,
    labelled_batches,
    unlabelled_batches,
    validation_data,
)
from ._reading.evaluation import checked_logits
from ._reading.rows import Rows
from ._reading.sets import SetReader, is_ragged, is_uneven_series
from ._sets.qda import SetQDA
from ._support.checks import as_flag, check_choice, is_auto, warn
from ._support.inputs import SEVERAL_LABELS, as_array, as_tensor, as_weights, class_indices
from ._support.numerics import fitting_on_cpu

__all__ = ["FlexibleQDAClassifier", "SetQDAClassifier"]

# Older pickles lack these parameters, and get the values under which they behave as they did.
_BEFORE_THEY_EXISTED = {
    "rank": DEFAULT_RANK,
    "normalize": False,
    "linear": False,
    "kernel": False,
    "class_weight": None,
    "kept_bytes": DEFAULT_KEPT_BYTES,
    "rule": "auto",
    "wild_rows": "drop",
    "noisy_labels": False,
}


class _Estimator(ClassifierMixin, BaseEstimator):
    """What both estimators share: predictions from logits, and pickles without tensors."""

    classes_: NDArray[Any]
    class_weight: Any
    model_: Any
    # Without this request, metadata routing would refuse the groups that are meant for a splitter.
    __metadata_request__fit = {"groups": True}

    @property
    def report_(self) -> Report | None:
        """What the last fit did; None before one."""
        return self.model_.report if hasattr(self, "model_") else None

    def predict(self, X: ArrayLike) -> NDArray[Any]:
        """Return the likeliest label of each sample."""
        indices = self._logits(X).argmax(1).numpy()
        return np.asarray(self.classes_[indices])

    def predict_proba(self, X: ArrayLike) -> NDArray[np.float64]:
        """Return the class probabilities, (samples, classes)."""
        return self._logits(X).softmax(1).numpy()

    def predict_log_proba(self, X: ArrayLike) -> NDArray[np.float64]:
        """Return the log-probabilities, which stay finite far from the data."""
        return self._logits(X).log_softmax(1).numpy()

    def decision_function(self, X: ArrayLike) -> NDArray[np.float64]:
        """Return the logits, (samples, classes); for two classes, the second one's log odds."""
        logits = self._logits(X)
        return (logits[:, 1] - logits[:, 0] if logits.shape[1] == 2 else logits).numpy()

    def __getstate__(self) -> dict[str, Any]:
        return {name: packed(value) for name, value in super().__getstate__().items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({name: unpacked(value) for name, value in state.items()})

    def _logits(self, X: Any) -> torch.Tensor:
        raise NotImplementedError

    def _draft(self) -> Self:
        """Return a shallow copy, on which a fit can write attributes until nothing can fail."""
        draft = object.__new__(type(self))
        draft.__dict__ = vars(self).copy()
        return draft

    def _labels_and_weights(self, y: Any, sample_weight: Any) -> tuple[Any, Any, torch.Tensor]:
        """Return the positions in `classes_`, the samples' weights, and the classes' factors."""
        labels = class_indices(self.classes_, y)
        weights = as_weights(sample_weight, len(labels))
        factors = self._class_factors(torch.from_numpy(labels), weights)
        return labels, weights, as_weights(factors, len(factors))

    def _class_factors(self, labels: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
        """Return what `class_weight` multiplies each class's weights by."""
        if self.class_weight is None:
            return weights.new_ones(len(self.classes_))
        if hasattr(self.class_weight, "items"):
            return weights.new_tensor(self._by_class("class_weight", default=1.0))
        check_choice("class_weight, if not a dict,", self.class_weight, ("balanced",))
        totals = labels.bincount(weights, len(self.classes_))
        return (totals.sum() / totals.count_nonzero() / totals).nan_to_num(0.0, 0.0)

    def _by_class(self, name: str, default: float | None = None) -> Any:
        """Return a parameter, as a list in the order of `classes_` if it is a dict or a Series."""
        given = getattr(self, name)
        labels = self.classes_.tolist()
        if not hasattr(given, "items"):
            return given
        by_label = dict(given.items())
        missing = [label for label in labels if label not in by_label]
        # A label that is not in the data is fine, as in a fold, unless it may be a misspelling.
        if missing and (default is None or by_label.keys() - set(labels)):
            raise ValueError(
                f"{name} is matched by label, and has no value for {missing}; its labels are "
                f"{list(by_label)}"
            )
        return [by_label.get(label, default) for label in labels]


class FlexibleQDAClassifier(ClassNamePrefixFeaturesOutMixin, TransformerMixin, _Estimator):
    """Quadratic discriminant analysis with optimistic likelihoods, computed in float64.

    The parameters are those of `FlexibleQDA`, and it chooses the "auto" ones as `from_data` does.
    Only `kernel` has another default: here it is used wherever held-out rows favour it.
    Values for each class follow the order of `classes_`, or are a dict or Series by label.

    Args:
        class_weight: "balanced", or a dict by label. It multiplies the weights of the rows.
        noisy_labels: the labels may be wrong, as in `FlexibleQDA.fit`. A row then takes the
            `class_weight` of its likely class. `partial_fit` is refused.

    Attributes:
        classes_: the labels.
        means_: the class means (C, n), in the units of X; NaN for a class without rows. They
            include the move by unlabelled rows, unless that took place among normalised rows.
        priors_, radius_, moved_: arrays (C,), as on `FlexibleQDA`.
        covariance_type_, rank_, normalize_, linear_, kernel_: the model's form, given or chosen.
        pooling_, shrinkage_, shrinkage_target_, temperature_: the other settings in use.
        report_: `FlexibleQDA.report`, which says what the last fit did.
        audit_: with `noisy_labels`, a `LabelAudit` of the rows to check; else None.
        model_: the fitted `FlexibleQDA`. Print it to see its settings at a glance.
        statistics_: the `ClassStatistics` that `partial_fit` adds to. They hold training rows
            under their given labels, and prediction does not need them.

    Example:
        >>> model = FlexibleQDAClassifier().fit([[0], [1], [2], [8], [9], [11]], list("aaabbb"))
        >>> model.predict([[1.5], [7]]).tolist()
        ['a', 'b']
    """

    model_: FlexibleQDA
    statistics_: ClassStatistics

    def __init__(
        self,
        *,
        rule: str = "auto",
        divergence: str = "fisher_rao",
        ambiguity: str = "covariance",
        radius: float | Sequence[float] | Mapping[Any, float] | str = "auto",
        covariance_estimator: Estimator = "auto",
        pooling: float | str = "auto",
        temperature: float | str = "auto",
        covariance_type: str = "auto",
        rank: int | str = "auto",
        normalize: bool | str = "auto",
        linear: bool | str = "auto",
        kernel: bool | str = "auto",
        priors: Sequence[float] | Mapping[Any, float] | str | None = None,
        class_weight: Mapping[Any, float] | str | None = None,
        kept_bytes: int = DEFAULT_KEPT_BYTES,
        wild_rows: str = "drop",
        noisy_labels: bool = False,
    ) -> None:
        self.rule = rule
        self.divergence = divergence
        self.ambiguity = ambiguity
        self.radius = radius
        self.covariance_estimator = covariance_estimator
        self.pooling = pooling
        self.temperature = temperature
        self.covariance_type = covariance_type
        self.rank = rank
        self.normalize = normalize
        self.linear = linear
        self.kernel = kernel
        self.priors = priors
        self.class_weight = class_weight
        self.kept_bytes = kept_bytes
        self.wild_rows = wild_rows
        self.noisy_labels = noisy_labels

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        unlabelled: Any = None,
        groups: ArrayLike | None = None,
        validation: Any = None,
        X_val: ArrayLike | None = None,
        y_val: ArrayLike | None = None,
    ) -> Self:
        """Fit anew. A weight of 2 counts as the row twice.

        `unlabelled`, `groups` and `validation` are as in `FlexibleQDA.fit`; `groups` is an id for
        each row. A later `partial_fit` remembers only the groups. `X_val` and `y_val` are
        `validation` in two parts, so that `Pipeline(transform_input=["X_val"])` can transform the
        rows. Without `transform_input`, a pipeline passes all of these on as they are.
        """
        if X_val is not None or y_val is not None:
            if X_val is None or y_val is None or validation is not None:
                raise ValueError("X_val and y_val must be given together, in place of validation")
            validation = [(X_val, y_val)]
        return self._fit(
            X, y, sample_weight, unlabelled=unlabelled, groups=groups, validation=validation
        )

    def partial_fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        classes: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Add rows, and fit to all so far.

        The first call needs `classes`, the labels to expect. A later call may name further ones,
        unless `priors` or `radius` go by position. They join `classes_`, which stays sorted and
        loses none.
        """
        if as_flag("noisy_labels", self.noisy_labels):
            raise ValueError(
                "noisy_labels=True needs all rows at once, so partial_fit cannot use it. Call fit."
            )
        resume = hasattr(self, "classes_")
        if resume and not hasattr(self, "statistics_"):
            raise ValueError("partial_fit adds to statistics_, which has been deleted. Call fit.")
        if not resume and classes is None:
            raise ValueError("classes must be passed on the first call to partial_fit")
        if isinstance(self.class_weight, str):
            raise ValueError(
                'class_weight="balanced" needs all rows at once. With partial_fit, pass a dict of '
                'weights, or priors="balanced".'
            )
        if resume:
            classes = self._joined(classes)
        return self._fit(X, y, sample_weight, classes=classes, resume=resume)

    @torch.no_grad()
    def score_samples(self, X: ArrayLike) -> NDArray[np.float64]:
        """Return `FlexibleQDA.log_density`, which is high for familiar rows."""
        rows = self._rows(X)
        return self.model_.log_density(rows).numpy()

    def familiarity(self, X: ArrayLike) -> NDArray[np.float64]:
        """Return `FlexibleQDA.familiarity`: a p-value, below 0.05 for 5% of familiar rows."""
        rows = self._rows(X)
        return self.model_.familiarity(rows).numpy()

    @torch.no_grad()
    def transform(self, X: ArrayLike) -> NDArray[np.float64]:
        """Return `FlexibleQDA.transform`: the discriminant coordinates, the best first."""
        rows = self._rows(X)
        return self.model_.transform(rows).numpy()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(_BEFORE_THEY_EXISTED | state)
        if "model_" in state and "means_" not in state:
            self._describe_model(getattr(self, "statistics_", None))

    @property
    def audit_(self) -> LabelAudit | None:
        """Which labels looked wrong to the last fit, if that had `noisy_labels=True`; else None."""
        audit = self.model_.audit if hasattr(self, "model_") else None
        if audit is None:
            return None
        return replace(
            audit,
            suspicion=audit.suspicion.numpy(),
            suggested=self.classes_[audit.suggested.numpy()],
            ranking=audit.ranking.numpy(),
            confusion=audit.confusion.numpy(),
        )

    @property
    def rank_(self) -> int | None:
        """The directions of each class, if the structure in use is "lowrank"."""
        return None if self.model_.head.directions is None else self.model_.head.rank

    @property
    def kernel_(self) -> bool:
        """Whether the kernel step is in use."""
        return self.model_.kernel is not None

    @property
    def _n_features_out(self) -> int:
        return min(self.model_.n_classes - 1, self.model_.in_features)

    def _describe_model(self, statistics: ClassStatistics | None) -> None:
        """Copy the model's settings to attributes. `statistics` hold each class's raw rows."""
        model = self.model_
        self.covariance_type_ = model.head.covariance_type
        self.normalize_ = model.normalize
        self.linear_ = model.linear is not None
        self.pooling_ = model.pooling.item()
        self.temperature_ = model.temperature.item()
        self.shrinkage_ = model.shrinkage.item()
        self.shrinkage_target_ = model.shrinkage_target
        self.priors_ = np.array(model.priors.tolist())
        self.radius_ = np.array(model.radius.tolist())
        self.moved_ = np.array(model.moved.tolist())

        means: torch.Tensor = model.head.loc
        if model.normalize and statistics is not None:  # The head has those of normalised rows.
            with fitting_on_cpu():
                means = sound_means(store_of(statistics))
        self.means_ = np.array(means.tolist())
        if statistics is not None:
            self.means_[statistics.counts.numpy() == 0] = np.nan

    @torch.no_grad()
    def _logits(self, X: ArrayLike) -> torch.Tensor:
        rows = self._rows(X)
        return logits_for_prediction(self.model_, rows)

    def _rows(self, X: ArrayLike) -> Any:
        """Return X as a float64 array, after checking that it has the columns of the fit."""
        check_is_fitted(self)
        return validate_data(self, as_array(X), dtype=np.float64, reset=False)

    def _fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any,
        classes: Any = None,
        resume: bool = False,
        unlabelled: Any = None,
        groups: Any = None,
        validation: Any = None,
    ) -> Self:
        """Fit a draft to these rows, and to the earlier ones if `resume`, and then adopt it."""
        noisy_labels = as_flag("noisy_labels", self.noisy_labels)
        draft = self._draft()
        X, y, classes = map(as_array, (X, y, classes))
        if getattr(y, "ndim", 1) == 2 and y.shape[1] > 1:
            raise ValueError(f"y should be a 1d array of labels; got {y.shape}. {SEVERAL_LABELS}")
        X, y = validate_data(draft, X, y, dtype=[np.float64, np.float32], reset=not resume)
        check_classification_targets(y)
        draft.classes_ = unique_labels(y if classes is None else classes)
        labels, weights, factors = draft._labels_and_weights(y, sample_weight)
        weights = as_weights(weights * factors[labels], len(labels))
        if not weights.any() and not resume:
            raise ValueError("sample_weight must have at least one weight that is not zero")

        if unlabelled is not None:
            unlabelled = map(draft._with_same_columns, unlabelled_batches(unlabelled))
        names = draft.classes_.tolist()
        if validation is not None:
            validation, names = draft._numbered_validation(validation)
        if not noisy_labels:
            check_one_way_to_hold_out(groups, validation)

        options = draft._model_options()
        if resume:
            draft.statistics_ = self._statistics_with(draft.classes_)
        else:
            draft.statistics_ = self._new_statistics(X.shape[1], len(draft.classes_))
        rows = add_rows(draft.statistics_, X, labels, weights, groups)
        # Labels that only the validation rows have get a factor too.
        factors = torch.cat([factors, factors.new_ones(len(names) - len(factors))])
        draft.model_ = estimators_model(
            draft.statistics_,
            ReadOrder.of(rows) if noisy_labels else None,
            options,
            unlabelled=unlabelled,
            validation=validation,
            class_names=names,
            class_factors=factors,
        )
        draft._describe_model(draft._statistics_of_true_classes(rows))
        self.__dict__ = draft.__dict__
        return self

    def _model_options(self) -> dict[str, Any]:
        """Return the parameters as `FlexibleQDA` takes them."""
        options = {name: getattr(self, name) for name in OPTIONS}
        options["radius"] = self._by_class("radius")
        options["priors"] = self._by_class("priors")
        if self.noisy_labels and isinstance(self.class_weight, str) and self.priors is None:
            # Weights that balance the given labels would not balance the true classes.
            options["priors"] = "balanced"
        return options

    def _statistics_with(self, classes: NDArray[Any]) -> ClassStatistics:
        """Return a copy of `statistics_` for these sorted labels, which include `classes_`."""
        statistics = copy.deepcopy(self.statistics_)
        is_new = ~np.isin(classes, self.classes_)
        if is_new.any():
            # The new classes come last, and then move to their places among the old ones.
            order = is_new.argsort(kind="stable").argsort()
            statistics.add_classes(is_new.sum()).select_classes(order)
        return statistics

    def _statistics_of_true_classes(self, rows: Rows) -> ClassStatistics:
        """Return the statistics from which `_describe_model` takes the raw class means.

        It needs those means only if the model normalises. After an audit, they must then follow the
        suggested labels, and not the given ones.
        """
        audit = self.model_.audit
        if audit is None or not self.model_.normalize:
            return self.statistics_
        statistics = self._new_statistics(rows.x.shape[1], len(self.classes_))
        return statistics.update(rows.x, audit.suggested, rows.weights)

    def _joined(self, classes: Any) -> NDArray[Any]:
        """Return `classes_`, with any further labels among these."""
        if self.statistics_.n_classes != len(self.classes_):
            raise ValueError(
                f"statistics_ has {self.statistics_.n_classes} classes, but classes_ has "
                f"{len(self.classes_)}. Fit edited statistics with FlexibleQDA.from_data."
            )
        given = self.classes_ if classes is None else unique_labels(as_array(classes))
        known = set(self.classes_.tolist())
        further = [label for label in given.tolist() if label not in known]
        for name, value in ("priors", self.priors), ("radius", self.radius):
            if further and not hasattr(value, "items") and np.ndim(as_array(value)) > 0:
                raise ValueError(
                    f"{name} goes by position, so classes cannot gain {further}. Give {name} as a "
                    "dict by label."
                )
        return np.asarray(unique_labels(self.classes_, given)) if further else self.classes_

    def _checked_batch(self, batch: Any) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return a batch's rows and labels as arrays, after checking its columns."""
        X, y = inputs_and_labels(batch)
        X = validate_data(self, as_array(as_given(X)), dtype=np.float64, reset=False)
        return X, column_or_1d(as_array(y))

    def _numbered_validation(self, validation: Any) -> tuple[list[Any], list[Any]]:
        """Return batches with numbered labels, and each number's label: `classes_`, then others."""
        numbers = {label: c for c, label in enumerate(self.classes_.tolist())}
        batches = [
            (X, np.array([numbers.setdefault(label, len(numbers)) for label in y.tolist()]))
            for X, y in map(self._checked_batch, labelled_batches(*validation_data(validation)))
        ]
        return batches, list(numbers)

    def _with_same_columns(self, batch: Any) -> Any:
        """Return the batch, or raise if it is a data frame with other columns than X."""
        rows = inputs_alone(batch)
        if hasattr(rows, "columns"):
            validate_data(self, rows, reset=False, skip_check_array=True)
        return batch

    def _new_statistics(self, n: int, n_classes: int) -> ClassStatistics:
        """Return empty statistics. If the structure is open, they are full, memory permitting."""
        options: dict[str, Any] = {"kept_bytes": self.kept_bytes, "wild_rows": self.wild_rows}
        make = partial(ClassStatistics, n, n_classes, **options)
        if not is_auto(self.covariance_type):
            return make(covariance_type=self.covariance_type)
        try:
            return make(covariance_type="full")
        except MemoryError:
            return make(covariance_type="lowrank")


class SetQDAClassifier(_Estimator):
    """A classifier of sets (sets, n, M): n channels by M rows, the reverse of `SetQDA`'s order.

    That is the order of MNE, pyRiemann and aeon. X may also be a list of arrays (n, M) of any
    lengths. The parameters are those of `SetQDA`, and it scores in float64. Values for each class
    follow the order of `classes_`, or are a dict or Series by label.

    Args:
        class_weight: "balanced", or a dict by label. It multiplies the weights of the sets.

    Attributes:
        classes_: the labels.
        radius_, temperature_: those in use.
        report_: `SetQDA.report`, which says which terms counted.
        model_: the fitted `SetQDA`.

    Example:
        >>> y = np.array(["calm", "wild"] * 30)
        >>> X = np.random.default_rng(0).normal(size=(60, 4, 30))
        >>> X[y == "wild"] *= 2
        >>> SetQDAClassifier().fit(X[:40], y[:40]).score(X[40:], y[40:])
        1.0
    """

    model_: SetQDA

    def __init__(
        self,
        radius: float | Sequence[float] | Mapping[Any, float] | str = "auto",
        divergence: str = "kl",
        covariance_type: str = "full",
        ordered: bool = False,
        priors: Sequence[float] | Mapping[Any, float] | str | None = None,
        class_weight: Mapping[Any, float] | str | None = None,
    ) -> None:
        self.radius = radius
        self.divergence = divergence
        self.covariance_type = covariance_type
        self.ordered = ordered
        self.priors = priors
        self.class_weight = class_weight

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        X_val: Any = None,
        y_val: ArrayLike | None = None,
    ) -> Self:
        """Fit anew. A fit that fails changes nothing.

        Args:
            X: the sets, as an array (sets, n, M) or a list of arrays (n, M).
            y: a label for each set.
            groups: an id for each set, such as its person. A group's sets are held out together.
            sample_weight: a number for each set, like the `weight` of `SetQDA.fit`.
            X_val: sets that weigh the terms in place of folds, and are never fitted on.
            y_val: their labels, each of which must also occur in `y`.
        """
        if (X_val is None) != (y_val is None):
            raise ValueError("X_val and y_val must be given together")
        _warn_if_groups_look_like_weights(groups)
        draft = self._draft()
        y = _one_label_each(y)
        draft.classes_ = np.unique(y)
        labels, weights, factors = draft._labels_and_weights(y, sample_weight)
        class_factors = dict(zip(draft.classes_.tolist(), factors.tolist(), strict=True))
        sets = _rows_first(X)
        validation = None
        if X_val is not None:
            validation = draft._validation_sets(X_val, y_val, n_channels=sets[0].shape[1])
        options = {
            "radius": draft._by_class("radius"),
            "divergence": self.divergence,
            "covariance_type": self.covariance_type,
            "ordered": self.ordered,
            "priors": draft._by_class("priors"),
            "dtype": torch.float64,
            "device": "cpu",
        }
        reader = SetReader(None, len(draft.classes_), progress=None)
        extras = {"groups": groups, "weight": weights}
        model = SetQDA._from_data(reader, sets, labels, validation, extras, options, class_factors)
        draft.model_ = model
        draft.radius_ = model.radius.numpy()
        draft.temperature_ = model.temperature.item()
        draft.n_features_in_ = model.in_features
        self.__dict__ = draft.__dict__
        return self

    def familiarity(self, X: Any) -> NDArray[np.float64]:
        """Return `SetQDA.familiarity`: a p-value, which is below 0.05 for 5% of familiar sets."""
        check_is_fitted(self)
        return self.model_.familiarity(_rows_first(X, self.n_features_in_)).numpy()

    def __setstate__(self, state: dict[str, Any]) -> None:
        lacking_in_older_pickles = {"ordered": False, "priors": None, "class_weight": None}
        super().__setstate__(lacking_in_older_pickles | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.input_tags.three_d_array = True
        return tags

    def _logits(self, X: Any) -> torch.Tensor:
        check_is_fitted(self)
        sets = _rows_first(X, self.n_features_in_)
        return checked_logits(self.model_._logits_of_any_sets(sets), "X", "set")

    def _validation_sets(self, X_val: Any, y_val: Any, n_channels: int) -> tuple[Any, NDArray[Any]]:
        """Return the validation sets as `SetQDA` takes them, with their positions in `classes_`."""
        labels = _one_label_each(y_val)
        unknown = labels[~np.isin(labels, self.classes_)].tolist()
        if unknown:
            raise ValueError(
                f"y_val holds the label {unknown[0]!r}, which y lacks. Leave those validation sets "
                "out, or add sets of that class to X."
            )
        return _rows_first(X_val, n_channels), class_indices(self.classes_, labels)


def _warn_if_groups_look_like_weights(groups: Any) -> None:
    """Warn of ids with fractions, since most estimators take weights as their third argument."""
    ids = np.asarray(as_array(groups))
    if ids.dtype.kind == "f" and (np.modf(np.abs(ids))[0] > 0).any():
        warn(
            "groups, the third argument of fit, holds ids that are not whole numbers. If they are "
            "weights, pass them as sample_weight=."
        )


def _one_label_each(y: Any) -> NDArray[Any]:
    """Return the labels of sets as a checked array of one axis."""
    y = as_array(y)
    if np.ndim(y) == 2 and np.shape(y)[1] > 1:
        raise ValueError(f"y must have one label for each set; got shape {np.shape(y)}")
    labels: NDArray[Any] = column_or_1d(y, warn=True)
    check_classification_targets(labels)
    return labels


def _rows_first(X: Any, n_channels: int | None = None) -> Any:
    """Turn sets of channels by rows into sets of rows by channels, as `SetQDA` takes them."""
    if is_ragged(X) or is_uneven_series(X):
        sets = [as_tensor("X", one_set) for one_set in X]
        _check_set_shapes({tuple(one_set.shape) for one_set in sets}, n_channels)
        return [one_set.T for one_set in sets]
    stacked = as_tensor("X", X)
    _check_set_shapes({tuple(stacked.shape[1:])}, n_channels)
    return stacked.mT


def _check_set_shapes(shapes: set[tuple[int, ...]], n_channels: int | None) -> None:
    """Raise unless all sets are matrices with one number of channels: `n_channels`, if given."""
    if all(len(shape) == 2 for shape in shapes):
        found = {shape[0] for shape in shapes}
        if len(found) == 1 and n_channels in (None, *found):
            return
    n = n_channels or "n"
    examples = ", ".join(map(str, sorted(shapes)[:3]))
    message = (
        f"X must have shape (sets, {n}, M), or be a list of ({n}, M), with the channels before "
        f"the rows; got sets of shape {examples}"
    )
    if all(len(shape) == 1 for shape in shapes):
        message += ". A series of one channel needs that axis too, as in series[None, :]."
    raise ValueError(message)
