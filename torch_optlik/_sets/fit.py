"""The fit of `SetQDA`. Each term is fitted alone, and held-out sets then say how far it counts."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.staleness import Condition
from .._gaussians.sets import Sets
from .._heads.trainable import OptimisticHead
from .._held_out.folds import LEAST_ROWS, splitting_order
from .._held_out.logistic import Logistic
from .._held_out.novelty import NoveltyCalibration
from .._held_out.report import Report
from .._reading.rows import Rows
from .._saving import records
from .._support.checks import first_failure
from .._support.inputs import as_priors
from .._support.numerics import oblique_axis
from .gathering import Gathered
from .held_out import HeldOut
from .novelty import nearest, signals
from .reduction import Reduced
from .report import make_report
from .scaling import Scaling, Standard, class_means, loudness
from .terms import TERMS, floor_for, floored, layer_path, linear_terms, reference_key
from .training import trained_head

_PENALTIES = 3.0, 0.3, 0.03, 0.003, 0.0003  # for features of a mean squared length of 1
_UNTUNED_PENALTY = 0.03
_WILD = 100  # times as loud as is typical


class Request(NamedTuple):
    head: OptimisticHead  # with the options that are wanted
    radius: Callable[[int], list[float]]  # from the number of channels that are used
    ordered: bool
    priors: Tensor | None
    class_names: Sequence[object]
    class_factors: Tensor  # on the weights of their sets


class Fit:
    """It writes the model's `state` step by step. Validation sets follow the training sets."""

    def __init__(self, training: Gathered, validation: Gathered | None, request: Request) -> None:
        """Scale the sets, and choose those to hold out."""
        (sets, about), structure = training, request.head.covariance_type
        shares = _class_shares(about, validation, request)
        priors = shares if request.priors is None else request.priors
        about = about._replace(weights=_within_classes(about))
        standard = Standard.of(sets.sets, about, request.head.loc.dtype)
        sets = standard(sets)
        # The bands are most of a set's size, and neither the maps nor the order depend on them.
        without_bands = sets._replace(bands=sets.bands[:, :0])
        scaling = Scaling.of(without_bands, about, standard.limits, mixes=structure != "diag")
        self.warnings = _of_loud_sets(loudness(sets.sets), about.x)

        about = about._replace(x=_fingerprints(scaling(without_bands)[1]))
        sets, self._about = Gathered(sets, about).take(splitting_order(about))
        sets = Reduced.joined([sets, standard(validation.sets)]) if validation else sets
        (self._for_head, self._sets), self._loudness = scaling(sets), loudness(sets.sets)
        self._request, self._correlates = request, structure == "full"
        held = validation and validation.about._replace(
            weights=request.class_factors[validation.about.labels]
        )
        # Validation sets show the classes' shares in use, unless priors do.
        self._held_out = HeldOut(self._about, held, priors, bool(held) and request.priors is None)
        self.warnings += self._held_out.warnings
        self.state = records.as_buffers(records.SCALING, scaling) | {
            "priors": priors,
            "_center": standard.center,
            "_log_gain": standard.log_gain,
            "_used_columns": standard.limits.any(0),
            "_floor": floor_for(priors),
        }

    def run(self, advance: Callable[[float], object]) -> Report:
        """`advance` is told each share of the work that is done."""
        names, size = linear_terms(self._request.ordered), self._sets.size[: self._about.length]
        terms = {"head": self._head_term()}
        for name in reversed(names):  # the tangent term is last, so its features are left
            advance(1 / (len(names) + 1))
            if size.median() >= TERMS[name].least_rows:
                features = self._features(name)
                terms[name] = self._linear_term(name, features)
        weights = self._held_out.term_weights(terms)
        # A linear term that does not count is 0 with a weight of 1, so that it can be trained.
        saved = [weights.get("head", 0.0), *(weights.get(name, 1.0) for name in names)]
        self.state["_term_weights"] = size.new_tensor(saved)
        for name in set(names) - weights.keys():
            width = TERMS[name].n_features(self._sets.anchor.shape[1], self._correlates)
            zeros = size.new_zeros(len(self.state["priors"]), width)
            self._keep_layer(name, zeros, zeros[:, 0])
        logits = torch.stack([weight * terms[k] for k, weight in weights.items()]).sum(0)
        self._calibrate_familiarity(features, logits)
        rows = {name: (weights.get(name, 0), terms.get(name)) for name in ("head", *names)}
        return make_report(self._held_out, rows, logits, self.state, self._request.class_names)

    def _head_term(self) -> Tensor:
        """Like each term's fit, it gives the floored logits (m, C) of the held-out sets."""
        sets, held_out = Sets(*(part.float() for part in self._for_head)), self._held_out
        radius = self._request.radius(int(self.state["_used_columns"].sum()))
        train = partial(trained_head, sets.take(slice(self._about.length)), self._about.labels)
        fits = [train(weights, self._request.head, radius) for weights in held_out.fits]
        logits = held_out.of_folds(lambda fit, index: fit[0](sets.take(index)) * fit[1], fits)
        (head, trained_factor), (factor, _) = fits[-1], held_out.best_factor(logits, 2.0)
        self.state |= {f"head.{name}": value for name, value in head.state_dict().items()}
        self.state["head.base_radius"] = logits.new_tensor(radius)  # not rounded to float32
        self.state["temperature"] = logits.new_tensor(1 / (trained_factor * factor))
        return floored(logits * factor, self.state["_floor"])

    def _features(self, name: str) -> Tensor:
        training = self._sets.take(slice(self._about.length))
        reference = TERMS[name].reference(training, self._about.labels, self._correlates)
        self.state[reference_key(name)] = reference
        return torch.cat([TERMS[name].features(s, reference).float() for s in self._sets.split()])

    def _linear_term(self, name: str, features: Tensor) -> Tensor:
        """A logistic regression, under the penalty that the held-out sets favour."""
        (_, labels, weights, *_), held_out, count = self._about, self._held_out, self._about.length
        center = features[:count].mean(0)
        x = features - center
        # Features that differ by rounding alone must not be magnified.
        x /= (length := max(torch.linalg.vector_norm(x[:count]).item() / math.sqrt(count), 1e-4))
        regression, least = Logistic(x[:count], labels, labels.bincount(weights) / count), math.inf
        for penalty in _PENALTIES if held_out.can_weigh else [_UNTUNED_PENALTY]:
            maps = regression.solve(penalty, held_out.fits)
            tried = held_out.of_folds(lambda affine, index: affine(x[index].double()).T, maps)
            tried = floored(tried, self.state["_floor"])
            if (loss := held_out.best_factor(tried, 0.5)[1]) > least:
                break
            least, logits, (weight, bias) = loss, tried, maps[-1]
        self._keep_layer(name, weight / length, bias - weight @ center.double() / length)
        return logits

    def _keep_layer(self, name: str, weight: Tensor, bias: Tensor) -> None:
        self.state |= {f"{layer_path(name)}.weight": weight, f"{layer_path(name)}.bias": bias}

    def _calibrate_familiarity(self, features: Tensor, logits: Tensor) -> None:
        held_out, labels, condition = self._held_out, self._about.labels, Condition.UNCALIBRATED
        centers = [class_means(features[: len(labels)], labels, w) for w in held_out.fits]
        if held_out.weights.sum() > LEAST_ROWS:
            distances = held_out.of_folds(lambda own, at: nearest(features[at], own), centers)
            found = signals(distances, logits, self._loudness[torch.cat(held_out.scored)])
            none = torch.zeros(len(found), dtype=torch.bool)
            calibration = NoveltyCalibration.of(found, none, held_out.weights, breadth=1)
            self.state |= records.as_buffers(records.NOVELTY, calibration)
            condition = Condition.FITTED
        self.state |= {"_class_centers": centers[-1], "_condition": torch.tensor(condition)}


def _class_shares(about: Rows, validation: Gathered | None, request: Request) -> Tensor:
    names, factors = request.class_names, request.class_factors
    totals = about.totals(about.weights, len(names))
    if len(names) < 2:
        raise ValueError("a fit needs sets of at least two classes, but all have one class")
    if (index := first_failure(totals > 0)) is not None:
        raise ValueError(
            f"y must hold every class from 0 on, but class {names[index[0]]!r} has no sets that "
            "count"
        )
    if validation and (unknown := int(validation.about.labels.max())) >= len(names):
        raise ValueError(f"validation holds class {unknown}, which the training sets lack")
    return as_priors(totals * factors)


def _within_classes(about: Rows) -> Tensor:
    """The weights, scaled to each class's effective number of sets. Its total is for the priors."""
    shares = about.weights / about.labels.bincount(about.weights)[about.labels]
    return shares / about.labels.bincount(shares.square())[about.labels]


def _of_loud_sets(sizes: Tensor, positions: Tensor) -> list[str]:
    ratios = sizes.flatten(1).amax(1)
    if not (wild := (ratios >= _WILD).nonzero()[:, 0].tolist()):
        return []
    return [
        f"set {int(positions[wild[0]])} spreads {ratios[wild[0]]:.0f} times as far as is typical, "
        f"and {len(wild)} of {len(ratios)} sets over {_WILD} times. They were turned down. If they "
        "are artefacts or fill values, it is better to leave them out."
    ]


def _fingerprints(sets: Reduced) -> Tensor:
    """(N, 1): a number for each set, which neither units nor the order of the sets can change."""
    axis = oblique_axis(sets.anchor.shape[1])
    of_course = sets.course @ axis @ oblique_axis(sets.course.shape[1])
    return (sets.sets.mean @ axis + (sets.spread @ axis).square().sum(1) + of_course).unsqueeze(1)
