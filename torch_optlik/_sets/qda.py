"""`SetQDA`, the public classifier for sets: its arguments, its layers and its methods."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._base.fittable import Fittable
from .._base.staleness import present_condition
from .._heads.trainable import Device, OptimisticHead, head_of
from .._held_out.novelty import NoveltyCalibration
from .._reading.backbones import Backbone
from .._reading.evaluation import Evaluation, Tally, checked_logits
from .._reading.sets import SetBatch, SetReader
from .._saving import records, writing
from .._saving.linear_layers import linear_layer
from .._support.checks import (
    Radius,
    as_count,
    as_flag,
    check_choice,
    check_memory,
    max_radius,
    refuse_robust,
)
from .._support.inputs import as_priors
from .._support.numerics import fitting_on_cpu
from .._support.text import summary
from .base import SetClassifier
from .fit import fit_sets
from .frozen import FrozenSetQDA
from .gathering import GatheredSets, gather
from .preparation import SetFitOptions
from .scaling import Scaling
from .terms import TANGENT, linear_terms


class SetQDA(SetClassifier, Fittable):
    r"""Logits for sets of rows, such as windows of a signal: M rows of n channels, rows first.

    It goes in place of pooling and `nn.Linear`. `from_data` fits one, with nothing to tune.

    .. math:: \mathrm{logit}_c = \log \mathrm{prior}_c + \sum_k w_k \, \mathrm{term}_{k,c}

    The first term is the head's `set_log_prob`, over the set's size and the temperature. The
    tangent term is linear in the set's mean and in the logarithm of its covariance. In a fresh
    layer, every weight is 1 and the linear terms are 0. A fit chooses the weights on held-out sets,
    and puts a floor under each term's log-probabilities.

    Args:
        in_features: the number of channels n.
        n_classes: the number of classes C.
        radius: a number, or one for each class. "auto" is 0.15 n for KL, and √n / 2 for Fisher-Rao.
            A fit counts only the channels that vary.
        divergence: "kl" or "fisher_rao".
        covariance_type: "full", "tied" or "diag". With the last two, the linear terms see variances
            in place of covariances.
        ordered: the rows follow each other at equal steps of time. This adds linear terms for the
            covariances in bands of frequency, and for the window's waveform. A fit finds the part
            of the spectrum that counts, whatever the sampling rate. Any padding must then come
            last. Without this option, the order of the rows never matters.
        priors: a weight for each class, or "balanced" for equal ones. By default, the class
            frequencies of the fit.

    Attributes:
        head: the `KLHead` or `FisherRaoHead`. After a fit, it sees the channels in its own units.
        tangent: the `nn.Linear` of the tangent term.

    Shape:
        (..., M, n) -> (..., C), in float32 at least.

    Example:
        >>> y = torch.arange(60) % 2
        >>> xs = torch.randn(60, 30, 4) * (1 + 2 * y[:, None, None])  # only their spread differs
        >>> SetQDA.from_data(xs, y).predict([torch.randn(25, 4), 3 * torch.randn(40, 4)])
        tensor([0, 1])
    """

    head: OptimisticHead
    _fitted_radius: Tensor  # (C,), at which the last fit calibrated `familiarity`
    _name = "SetQDA"
    # Older pickles lack these two attributes, and so get these values.
    _given_priors: list[float] | None = None
    _has_auto_radius = False

    def __init__(
        self,
        in_features: int,
        n_classes: int,
        radius: Radius | str = "auto",
        *,
        divergence: str = "kl",
        covariance_type: str = "full",
        ordered: bool = False,
        priors: Sequence[float] | Tensor | str | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_choice("covariance_type", covariance_type, ("full", "tied", "diag"))
        head_class = head_of(divergence)
        n = as_count("in_features", in_features)
        if isinstance(radius, str):
            refuse_robust(radius)
            check_choice("radius, if not a number,", radius, ("auto",))
            radius = _auto_radius(n, divergence)
            self._has_auto_radius = True
        self.in_features = n
        self.n_classes = as_count("n_classes", n_classes)
        self.ordered = as_flag("ordered", ordered)
        self._check_memory(covariance_type == "full", torch.empty(0, device=device, dtype=dtype))
        self.head = head_class(
            n, n_classes, radius, covariance_type=covariance_type, device=device, dtype=dtype
        )
        if isinstance(priors, str):
            check_choice("priors, if not numbers,", priors, ("balanced",))
            priors = [1.0] * self.n_classes
        if priors is not None:
            self._given_priors = as_priors(priors, self.n_classes).tolist()
        self._register_buffers(self.head.base_radius)
        for term in linear_terms(self.ordered):
            n_features = term.n_features(n, covariance_type == "full")
            self._add_layer(term, linear_layer(n_features, n_classes, self.priors))
        self._reset_layers()

    @classmethod
    def from_data(
        cls,
        data: Any,
        y: Any = None,
        *,
        mask: Any = None,
        groups: Any = None,
        weight: Any = None,
        validation: Any = None,
        ignore_index: int = -100,
        backbone: Backbone | None = None,
        progress: bool | None = None,
        **options: Any,
    ) -> Self:
        """Return a fitted model, on the device of the features. The arguments are those of `fit`.

        It finds n and C. Any argument of the constructor can be given as one of the `options`.
        """
        n = options.pop("in_features", None)
        n_classes = options.pop("n_classes", None)
        reader = SetReader(n, n_classes, backbone, ignore_index, progress)
        extras = {"mask": mask, "groups": groups, "weight": weight}
        return cls._from_data(reader, data, y, validation, extras, options)

    def reset_parameters(self) -> None:
        """Forget any fit and any training."""
        self.head.reset_parameters()
        self._reset_layers()
        self._reset_buffers()

    def fit(
        self,
        data: Any,
        y: Any = None,
        *,
        mask: Any = None,
        groups: Any = None,
        weight: Any = None,
        validation: Any = None,
        ignore_index: int = -100,
        backbone: Backbone | None = None,
        progress: bool | None = None,
    ) -> Self:
        """Fit in one pass over the data, at the model's radius. A fit that fails changes nothing.

        Args:
            data: with `y`, a tensor (sets, M, n) or a list of (M, n) of any lengths; or batches
                that start with (xs, y), or mappings with `labels`.
            y: a label for each set.
            mask: (sets, M), True for the rows that count; with batches, its key or position, which
                then applies to batches of `validation` too.
            groups: an id for each set, a number or text; with batches, their key or position. The
                sets of a group, such as a person's, are held out together.
            weight: a number for each training set; with batches, its key or position. Within a
                class, their ratios count. The classes' totals are the default `priors`.
            validation: a loader, (xs, y), or (xs, y, mask). These sets weigh the terms and
                calibrate `familiarity` in place of folds, and are never fitted on.
            ignore_index: sets with this label are skipped.
            backbone: a network or function that turns a batch into features (sets, M, n). It runs
                in eval mode, without gradients.
            progress: show a bar: always, never, or (None) on a terminal once the work is long.
        """
        self._check_can_be_fitted()
        reader = SetReader(self.in_features, self.n_classes, backbone, ignore_index, progress)
        training, held_out = gather(
            reader, data, y, validation, self._options(), mask=mask, groups=groups, weight=weight
        )
        return self._fit(training, held_out, progress)

    def freeze(self) -> FrozenSetQDA:
        """Return a `FrozenSetQDA` for serving: the same logits, from constants computed once."""
        return FrozenSetQDA(self, self.head.freeze())

    def evaluate(
        self,
        loader: Any,
        y: Any = None,
        *,
        mask: Any = None,
        weight: Any = None,
        ignore_index: int = -100,
        backbone: Backbone | None = None,
        progress: bool | None = None,
    ) -> Evaluation:
        """Return the accuracy and the log loss over sets. The arguments are those of `fit`."""
        tally = Tally()

        def score(batch: SetBatch) -> None:
            logits = checked_logits(self._logits_of_any_sets(batch.xs, batch.mask), "xs", "set")
            tally.add(logits, batch.targets.labels, batch.targets.weights, self.priors)

        reader = SetReader(self.in_features, self.n_classes, backbone, ignore_index, progress)
        reader.read(loader, y, score, mask=mask, weight=weight)
        return tally.result()

    def extra_repr(self) -> str:
        names = () if self.priors.is_meta else ("radius", "temperature", "priors")
        values = [f"{name}={summary(getattr(self, name))}" for name in names]
        if self.ordered:
            values.append("ordered=True")
        return ", ".join(values)

    @classmethod
    def _from_data(
        cls,
        reader: SetReader,
        data: Any,
        y: Any,
        validation: Any,
        extras: dict[str, Any],
        options: dict[str, Any],
        class_factors: dict[Any, float] | None = None,
    ) -> Self:
        """Read the sets, build a model of their sizes with these `options`, and fit it.

        The `extras` are those of `gather`, and the `class_factors` those of `_fit`.
        """
        options = dict(options)
        device = options.pop("device", None)
        # A tiny model refuses wrong options at once, before the long pass over the data.
        free_of_sizes = {key: options[key] for key in options.keys() - {"radius", "priors"}}
        tiny = writing.blank(cls, free_of_sizes | {"in_features": 1, "n_classes": 1}, "cpu")
        training, held_out = gather(reader, data, y, validation, tiny._options(), **extras)
        n_classes = reader.n_classes or int(training.targets.labels.max()) + 1
        sizes = {"in_features": reader.n, "n_classes": n_classes}
        model = writing.blank(cls, options | sizes, reader.device if device is None else device)
        return model._fit(training, held_out, reader.progress, class_factors)

    @classmethod
    def _arguments(cls, saved: dict[str, Any]) -> dict[str, Any]:
        keys = ["in_features", "n_classes", "divergence", "covariance_type"]
        if saved["ordered"]:  # A user's subclass may be older than this argument.
            keys.append("ordered")
        return {key: saved[key] for key in keys}

    def _keep_radius(self) -> None:
        self._has_auto_radius = False

    def _after_from_state_dict(self) -> None:
        self._keep_radius()

    def _present_condition(self) -> Tensor:
        """Return the model's `Condition` as a number.

        A radius other than the fit's counts as a change to the head, unless the head has no weight.
        """
        condition = super()._present_condition()
        radius = self.radius.detach()
        if radius.is_meta or self._fitted_radius.is_meta:  # Offloaded values cannot be read.
            return condition
        is_same = torch.isclose(radius.to(self._fitted_radius), self._fitted_radius).all()
        head_counts = self._term_weights[0] != 0
        return present_condition(condition, {"head.radius": head_counts & ~is_same})

    def _linear_layers(self) -> list[str]:
        return [term.layer_path for term in linear_terms(self.ordered)]

    def _initial_buffers(self, like: Tensor) -> dict[str, Tensor]:
        """Return the buffers before a fit, under which the model is its head alone."""
        structure = self.head.covariance_type
        terms = linear_terms(self.ordered)
        n_tangent_features = TANGENT.n_features(self.in_features, structure == "full")
        ones = like.new_ones(self.in_features)
        neutral_map = ones if structure == "diag" else ones.diag_embed()
        neutral_reference = neutral_map if structure == "full" else ones
        uncalibrated = NoveltyCalibration.gaussian(n_tangent_features, like)
        return super()._initial_buffers(like) | {
            "temperature": like.new_ones(()),
            "priors": like.new_tensor(self._given_priors or [1 / self.n_classes] * self.n_classes),
            "_log_gain": torch.zeros_like(ones),
            "_used_columns": ones.clone(),
            "_term_weights": like.new_ones(1 + len(terms)),
            "_fitted_radius": like.new_zeros(self.n_classes),
            "_floor": like.new_zeros(()),
            "_class_centers": like.new_zeros(self.n_classes, n_tangent_features),
            **{term.reference_key: term.blank_reference(neutral_reference) for term in terms},
            **records.as_buffers(records.SCALING, Scaling.neutral(neutral_map)),
            **records.as_buffers(records.NOVELTY, uncalibrated),
        }

    def _check_memory(self, correlates: bool, like: Tensor) -> None:
        """Refuse linear terms beyond the memory limit. The head checks its own size."""
        if like.is_meta:
            return
        n = self.in_features
        n_features = sum(term.n_features(n, correlates) for term in linear_terms(self.ordered))
        # As for a head, the factor of 2 allows for the gradients.
        needed = 2 * self.n_classes * n_features * like.element_size()
        subject = f"A SetQDA of {self.n_classes:,} classes and {n:,} channels"
        check_memory(subject, needed, 'Use covariance_type="diag" or fewer channels')

    def _reset_layers(self) -> None:
        """Set the weights and biases of all linear terms to 0."""
        for path in self._linear_layers():
            for parameter in self.get_submodule(path).parameters():
                nn.init.zeros_(parameter)

    def _radius_for(self, n_used_channels: int) -> list[float]:
        """Return the classes' radii for a fit that uses so many channels.

        A radius that was "auto", but has been changed in any way since, counts as given.
        """
        divergence = self.head.divergence
        last_auto_radius = _auto_radius(int(self._used_columns.count_nonzero()), divergence)
        # They are compared in float32, since the model may have been cast from it.
        is_unchanged = (self.head.base_radius.cpu().float() == last_auto_radius).all()
        if self._has_auto_radius and is_unchanged:
            return [_auto_radius(n_used_channels, divergence)] * self.n_classes
        return self.radius.detach().cpu().tolist()

    def _fit(
        self,
        training: GatheredSets,
        validation: GatheredSets | None,
        progress: bool | None,
        class_factors: dict[Any, float] | None = None,
    ) -> Self:
        """Fit the model to gathered sets, and write the result into it.

        `class_factors` maps each class's name to a factor on the weights of its sets.
        """
        if class_factors is None:
            class_factors = dict.fromkeys(range(self.n_classes), 1.0)
        with fitting_on_cpu():
            options = SetFitOptions(
                head=self.head,
                radius_for=self._radius_for,
                ordered=self.ordered,
                priors=None if self._given_priors is None else as_priors(self._given_priors),
                class_names=list(class_factors),
                class_factors=torch.tensor(list(class_factors.values()), dtype=torch.float64),
            )
            state, report = fit_sets(training, validation, options, progress)
        self._install(state, report)
        return self


def _auto_radius(n: int, divergence: str) -> float:
    """Return the default radius for n channels. It grows as a divergence of n variances does."""
    radius = 0.15 * n if divergence == "kl" else math.sqrt(n) / 2
    return min(radius, max_radius(divergence, "covariance"))
