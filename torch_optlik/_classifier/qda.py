"""The classifier: an optimistic head, a temperature and class priors.

It may also normalise its rows, and add a linear term and a kernel step to its logits.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from .._base.fittable import Fittable
from .._base.staleness import Condition
from .._fit.estimation.discriminants import Discriminants
from .._fit.estimation.settings import TARGETS
from .._fit.noisy_labels.audit import LabelAudit
from .._fit.noisy_labels.read_order import ReadOrder, RecordingReader
from .._fit.noisy_labels.steps import check_source
from .._fit.request import DEFAULT_KEPT_BYTES, OPTIONS, Estimator, Request
from .._fit.store.gathering import Source
from .._gaussians import DEFAULT_RANK, STRUCTURES
from .._gaussians.base import Parameters
from .._heads.trainable import (
    DEFAULT_COVARIANCE_TYPE,
    Device,
    OptimisticHead,
    head_of,
    parameters_of,
)
from .._held_out.novelty import NoveltyCalibration
from .._reading.backbones import Backbone
from .._reading.evaluation import Evaluation
from .._reading.reader import Reader
from .._saving import records, writing
from .._saving.linear_layers import linear_layer
from .._saving.records import as_buffers
from .._support.checks import Radius, as_count, as_flag, first_failure
from .._support.numerics import is_traced, working_dtype
from .._support.text import summary
from . import fitting
from .base import Classifier, Limits, evaluate
from .frozen import FrozenQDA
from .terms import Kernel

_Model = TypeVar("_Model", bound="FlexibleQDA")

_RADIUS_BEFORE_A_FIT = 0.5


class FlexibleQDA(Classifier, Fittable):
    """A Gaussian classifier whose logits are `optimistic log-density / temperature + log prior`.

    `from_data` makes a fitted one in one call. Or construct one, and then `fit` it to the data,
    train it like any other layer, or do both. A fit chooses each "auto" setting from held-out
    training rows, and keeps the others. `report` says what it did.

    Args:
        in_features: the number of features n.
        n_classes: the number of classes C.
        rule: "paper" gives the paper's FQDA, or KQDA with "kl": Ledoit-Wolf covariances, radii
            chosen by held-out accuracy, and no pooling, temperature or further term.
        divergence: "fisher_rao" or "kl".
        ambiguity: what may move: "covariance", "mean" or "joint".
        radius: a number, or one for each class. "auto" is 0.5 until a fit.
        covariance_estimator: "auto", "ledoit_wolf", "empirical", or one of `estimators`.
        pooling: from 0 to 1, how far each covariance moves to the pooled within-class one.
        temperature: above 0. "auto" is 1 until a fit.
        covariance_type: "full", "tied", "diag" or "lowrank". If none is given, and full
            covariances take over 10 million parameters, a warning says so.
        rank: how many directions each class has, if "lowrank".
        normalize: subtract the training mean, and scale each row to unit length.
        linear: add a linear function of the row to the logits.
        kernel: add a linear function of random Fourier features of the row, so boundaries can bend.
        priors: a weight for each class, or "balanced" for equal ones. By default, the class
            frequencies of the fit.
        kept_bytes: how many bytes of rows a fit keeps, to choose the settings on.
        wild_rows: "drop" leaves out far rows that look like faults, with a warning; or "keep".

    Attributes:
        temperature, pooling, shrinkage, priors, normalize: the settings in use.
        moved: how far unlabelled rows moved each mean, in standard deviations of its class, (C,).
        head: the `FisherRaoHead` or `KLHead`, whose `covariance_type` and `rank` are those in use.
            After `from_data` or with `normalize`, it sees centred and rescaled rows, so its `loc`
            and `covariance` are not in the units of the data.
        linear: the `nn.Linear` of the linear term, or None.
        kernel: the module of the kernel step, or None.

    Shape:
        (..., n) -> (..., C), in float32 at least.

    Example:
        >>> x, y = torch.tensor([[0.0], [1], [2], [8], [9], [11]]), torch.tensor([0, 0, 0, 1, 1, 1])
        >>> FlexibleQDA.from_data(x, y).predict(torch.tensor([[1.5], [7.0]]))
        tensor([0, 1])
    """

    head: OptimisticHead
    linear: nn.Linear | None
    pooling: Tensor
    shrinkage: Tensor
    moved: Tensor  # (C,), by how many deviations unlabelled rows moved each mean
    _target_index: Tensor  # the position of the shrinkage's target in `TARGETS`
    _row_shares: Tensor  # (C,), of the classes in the fit; zeros before one
    # The audit's fields are held as plain values, so that a pickle names no further class.
    _audit: dict[str, Any] | None = None
    _name = "FlexibleQDA"

    def __init__(
        self,
        in_features: int,
        n_classes: int,
        *,
        rule: str = "auto",
        divergence: str = "fisher_rao",
        ambiguity: str = "covariance",
        radius: Radius | str = "auto",
        covariance_estimator: Estimator = "auto",
        pooling: float | str = "auto",
        temperature: float | str = "auto",
        covariance_type: str = DEFAULT_COVARIANCE_TYPE,
        rank: int = DEFAULT_RANK,
        normalize: bool = False,
        linear: bool = False,
        kernel: bool = False,
        priors: Sequence[float] | Tensor | str | None = None,
        kept_bytes: int = DEFAULT_KEPT_BYTES,
        wild_rows: str = "drop",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self._request = Request.checked(
            rule=rule,
            divergence=divergence,
            ambiguity=ambiguity,
            radius=radius,
            covariance_estimator=covariance_estimator,
            pooling=pooling,
            temperature=temperature,
            covariance_type=str(covariance_type),  # as plain text, which a pickle can hold
            normalize=normalize,
            linear=linear,
            kernel=kernel,
            priors=priors,
            kept_bytes=kept_bytes,
            wild_rows=wild_rows,
        ).for_classes(as_count("n_classes", n_classes))
        if rule == "paper":
            # The head warns of its size only if it gets the default object itself. The rule names
            # the structure, so the head gets plain text, as if the user had given it.
            covariance_type = str(covariance_type)
        self.head = head_of(divergence)(
            in_features,
            n_classes,
            _RADIUS_BEFORE_A_FIT if isinstance(radius, str) else radius,
            ambiguity=ambiguity,
            covariance_type=covariance_type,
            rank=rank,
            device=device,
            dtype=dtype,
        )
        self.in_features = self.head.in_features
        self.n_classes = self.head.n_classes
        self.normalize = as_flag("normalize", normalize)
        like = self.head.base_radius
        self.linear = None
        self.kernel = None
        if as_flag("linear", linear):
            self.linear = linear_layer(self.in_features, self.n_classes, like)
        if as_flag("kernel", kernel):
            self.kernel = Kernel.fresh(self.in_features, self.n_classes, like)
        self._register_buffers(like)

    @classmethod
    def from_data(
        cls,
        data: Any,
        y: Any = None,
        *,
        backbone: Backbone | None = None,
        unlabelled: Any = None,
        groups: Any = None,
        validation: Any = None,
        noisy_labels: bool = False,
        ignore_index: int = -100,
        distributed: bool = False,
        group: Any = None,
        progress: bool | None = None,
        **options: Any,
    ) -> Self:
        """Return a fitted model, from one pass over the data. The arguments are those of `fit`.

        It finds n and C, and chooses `covariance_type`, `rank`, `normalize`, `linear` and every
        "auto" setting on held-out training rows. Any argument of the constructor can be given as
        one of the `options`, and is kept. `kernel="auto"` lets it choose that step too. The model
        is on the device of the features. Give `n_classes` if the last classes may have no rows.

        Its parameters are in units of their own, so that it can be fine-tuned at an ordinary
        learning rate: `head` sees centred and rescaled rows.
        """
        n = options.pop("in_features", None)
        n_classes = options.pop("n_classes", None)
        unknown = options.keys() - {*OPTIONS, "device", "dtype"}
        if unknown:
            raise TypeError(
                f"from_data() got an unexpected keyword argument {min(unknown)!r}. Its options are "
                f"{', '.join(OPTIONS)}."
            )
        reader = _reader_class(noisy_labels)(n, n_classes, backbone, ignore_index, progress)
        source = Source(data, y, reader, unlabelled, groups, validation, distributed, group)
        return _fitted_model(cls, source, _order_to_audit(source), options, standardise=True)

    def reset_parameters(self) -> None:
        """Forget any fit and any training."""
        self.head.reset_parameters()
        for step in self.linear, self.kernel:
            if step is not None:
                step.reset_parameters()
        self._reset_buffers()

    @property
    def audit(self) -> LabelAudit | None:
        """Which labels looked wrong to the last fit, if that had `noisy_labels=True`; else None.

        Like the report, it is not in the `state_dict`.
        """
        return None if self._audit is None else LabelAudit(**self._audit)

    @property
    def shrinkage_target(self) -> str | None:
        """What the covariances were shrunk towards: "diagonal", "spherical" or None."""
        return TARGETS[round(self._target_index.item())] if self.shrinkage > 0 else None

    def fit(
        self,
        data: Any,
        y: Any = None,
        *,
        backbone: Backbone | None = None,
        unlabelled: Any = None,
        groups: Any = None,
        validation: Any = None,
        noisy_labels: bool = False,
        ignore_index: int = -100,
        distributed: bool = False,
        group: Any = None,
        progress: bool | None = None,
    ) -> Self:
        """Fit in one pass over the data. A fit that fails changes nothing.

        The means stay in the units of the data, where an optimiser's step can be far too large. To
        train on from this fit, standardise the features first, or use `from_data`, which rescales.

        Args:
            data: all rows, with `y`; batches of (x, y), or of mappings with `labels`; or a
                `ClassStatistics`. Features may be (..., n), for tokens or pixels.
            y: labels (...), or each row's share of each class (..., C).
            backbone: a network or function that turns x into features. It runs in eval mode,
                without gradients. A module or its method gets x on its own device; a function of
                one argument gets it where the loader left it.
            unlabelled: more rows or batches, without labels. They move each class's mean within
                a ball, whose size is chosen on held-out rows. `moved` then says how far.
            groups: an id for each row, a number or text; with batches, the ids' key or position
                in a batch. The rows of a group, such as a speaker's, are held out together.
            validation: a loader, or (x, y). These rows choose the settings and calibrate
                `familiarity` in place of folds, and are never fitted on.
            noisy_labels: the labels may be wrong. The model then gives the chances of the true
                classes, and `audit` lists the rows to check. It takes about three times as long,
                and all rows must fit in `kept_bytes`. `validation` rows must have right labels,
                and `groups` may then come with them.
            ignore_index: rows with this label are skipped.
            distributed: merge the data of all ranks of `torch.distributed`.
            group: merge the data of this process group's ranks.
            progress: show a bar: always, never, or (None) on a terminal once the work is long.
        """
        sizes = self.in_features, self.n_classes
        reader = _reader_class(noisy_labels)(*sizes, backbone, ignore_index, progress)
        source = Source(data, y, reader, unlabelled, groups, validation, distributed, group)
        order = _order_to_audit(source)
        # A fit must keep the model's shape, even where the request left that open.
        shape = {name: value for name, value in self._options().items() if name in Request._fields}
        request = self._request._replace(**shape)
        dtype = self.head.loc.dtype
        self._take_in(fitting.run(source, request, dtype, order, self._check_can_be_fitted))
        return self

    def freeze(self) -> FrozenQDA:
        """Return a `FrozenQDA` for serving, which scores alike from constants computed once."""
        return FrozenQDA(self, self.head.freeze())

    def evaluate(
        self,
        loader: Any,
        y: Any = None,
        *,
        backbone: Backbone | None = None,
        ignore_index: int = -100,
        progress: bool | None = None,
    ) -> Evaluation:
        """Return an `Evaluation`: accuracy and log loss. The arguments are those of `fit`."""
        reader = Reader(self.in_features, self.n_classes, backbone, ignore_index, progress)
        return evaluate(self, loader, y, reader)

    def extra_repr(self) -> str:
        if self.temperature.is_meta:
            return ""
        lines = [
            f"covariance_type={self.head.covariance_type!r}, normalize={self.normalize}, "
            f"linear={self.linear is not None}, kernel={self.kernel is not None},",
            f"pooling={summary(self.pooling)}, shrinkage={summary(self.shrinkage)}, "
            f"shrinkage_target={self.shrinkage_target!r}, temperature={summary(self.temperature)},",
            f"radius={summary(self.radius)}, priors={summary(self.priors)}",
        ]
        if self.moved.any():
            lines[-1] += f", moved={summary(self.moved)}"
        return "\n".join(lines)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_request": self._request.to_plain()}

    def _from_plain_values(self, attributes: dict[str, Any]) -> dict[str, Any]:
        return attributes | {"_request": Request.from_plain(attributes["_request"])}

    @classmethod
    def _arguments(cls, saved: dict[str, Any]) -> dict[str, Any]:
        del saved["ordered"]
        return saved | {"rank": saved["rank"] or DEFAULT_RANK}

    def _after_from_state_dict(self) -> None:
        self._request = self._request._replace(standardise=bool(self._log2_gain.any()))

    def _take_in(self, fitted: fitting.Fitted) -> None:
        """Write a fit's result into the model."""
        self._install(fitted.state, fitted.report)
        self._audit = None if fitted.audit is None else vars(fitted.audit)

    def _forget_last_fit(self) -> None:
        super()._forget_last_fit()
        self._audit = None

    def _keep_radius(self) -> None:
        radius = torch.tensor(self.head._initial_radius, dtype=torch.float64, device="cpu")
        self._request = self._request._replace(radius=radius)

    def _linear_layers(self) -> list[str]:
        layers = {"linear": self.linear, "kernel.linear": self.kernel}
        return [name for name, step in layers.items() if step is not None]

    def _initial_buffers(self, like: Tensor) -> dict[str, Tensor]:
        n = self.in_features
        n_classes = self.n_classes
        request = self._request
        uniform = like.new_full((n_classes,), 1 / n_classes)
        return super()._initial_buffers(like) | {
            "priors": uniform if request.priors is None else request.priors.to(like, copy=True),
            "temperature": like.new_tensor(request.temperature or 1.0),
            "pooling": like.new_tensor(request.pooling or 0.0),
            "shrinkage": like.new_zeros(()),
            "_target_index": like.new_zeros(()),
            "_log2_gain": like.new_zeros(n),
            "_used_columns": like.new_ones(n),
            "_linear_gain": like.new_ones(()),
            "_reserve_priors": like.new_zeros(n_classes),
            "_row_shares": like.new_zeros(n_classes),
            "moved": like.new_zeros(n_classes),
            **as_buffers(records.DISCRIMINANTS, Discriminants.blank(n, n_classes, like)),
            **as_buffers(records.FIXED_COLUMNS, map(like.new_zeros, [(n,), (n,), ()])),
            **as_buffers(records.NOVELTY, NoveltyCalibration.gaussian(n, like)),
        }

    @torch.no_grad()
    def _discriminants(self) -> Discriminants:
        """Return the fit's axes, or those of the present Gaussians if they have been changed."""
        fitted = super()._discriminants()
        condition = self._present_condition()
        only_linear_is_trained = condition == Condition.LINEAR_TRAINED.value
        is_fitted = (condition == Condition.FITTED.value) | only_linear_is_trained
        # A graph cannot branch on that, and must stay right through later training.
        if is_traced():
            if torch.onnx.is_in_onnx_export():  # ONNX has no decompositions.
                return Discriminants(*(part.where(is_fitted, math.nan) for part in fitted))
            pairs = zip(fitted, self._present_discriminants(), strict=True)
            return Discriminants(*(a.where(is_fitted, b.to(a)) for a, b in pairs))
        return fitted if first_failure(is_fitted[None]) is None else self._present_discriminants()

    def _present_discriminants(self) -> Discriminants:
        """Compute the discriminant axes from the head's parameters, in float64 on the CPU."""
        parameters = parameters_of(self.head, working_dtype(self.head.loc))
        wide: list[Any] = [p.cpu().double() if isinstance(p, Tensor) else p for p in parameters]
        gaussians = STRUCTURES[self.head.covariance_type].from_parameters(Parameters(*wide))
        shares = torch.where(self._row_shares.any(), self._row_shares, self.priors).cpu().double()
        solve = partial(gaussians.solve_pooled, shares=shares)
        return Discriminants.of(gaussians.loc, shares, solve)

    def _limits(self) -> Limits:
        """Compute from the head's parameters how far a row may lie, and the untrained classes."""
        loc, log_scale, *_ = parameters_of(self.head, working_dtype(self.head.loc))
        # The square of so many deviations leaves room for sums and for the solver's products.
        most_deviations = torch.finfo(loc.dtype).max ** 0.375
        reach = most_deviations * log_scale.amin(0).exp() + loc.abs().amax(0)
        # A class without rows is a copy of the first that has some, until training parts them.
        original = loc.index_select(0, (self._row_shares > 0).byte().argmax()[None])
        untrained = (self.priors == 0) & (loc == original).all(1)
        return Limits(reach / self._gain, untrained.to(loc.dtype))


def estimators_model(
    statistics: Any, order: ReadOrder | None, options: dict[str, Any], **others: Any
) -> FlexibleQDA:
    """Return a model for the estimator: in float64, on the CPU and in the data's units.

    `order` is given if the labels may be wrong. The `others` are fields of a `Source`.
    """
    source = Source(statistics, None, Reader(None, None), **others)
    options = options | {"dtype": torch.float64, "device": "cpu"}
    return _fitted_model(FlexibleQDA, source, order, options, standardise=False)


def _fitted_model(
    kind: type[_Model],
    source: Source,
    order: ReadOrder | None,
    options: dict[str, Any],
    standardise: bool,
) -> _Model:
    """Return a new model, shaped by what the fit finds and chooses."""
    device = options.pop("device", None)
    dtype = options.pop("dtype", None) or torch.get_default_dtype()
    request = Request.checked(**options)._replace(standardise=standardise)
    fitted = fitting.run(source, request, dtype, order)
    if device is None:
        device = source.reader.device or torch.empty(0).device
    model = writing.blank(kind, options | fitted.options | {"dtype": dtype}, device)
    model._request = model._request._replace(standardise=standardise)
    model._take_in(fitted)
    return model


def _reader_class(noisy_labels: bool) -> type[Reader]:
    return RecordingReader if as_flag("noisy_labels", noisy_labels) else Reader


def _order_to_audit(source: Source) -> ReadOrder | None:
    """Return where the reader will note the rows' order, or None if the labels are trusted."""
    if not isinstance(source.reader, RecordingReader):
        return None
    check_source(source)
    return source.reader.order
