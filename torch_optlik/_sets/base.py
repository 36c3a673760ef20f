"""What `SetQDA` and its frozen form share: the way from sets to logits and predictions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._base.predictor import Predictor, lowest_logits
from .._gaussians.set_scoring import blocks
from .._gaussians.sets import Sets, checked_mask
from .._heads.ball import GaussianBall
from .._reading.evaluation import checked_logits
from .._reading.sets import cuts, is_ragged, padded
from .._saving import records
from .._saving.linear_layers import linear_logits
from .._saving.versioned import options_of
from .._support.decompositions import widened
from .._support.inputs import as_mask, on_device
from .._support.numerics import is_traced, without_autocast, working_dtype
from .linear_term import LinearTerm
from .novelty import distance_to_nearest, novelty_signals
from .reduction import MOST_BANDS, ReducedSets, check_no_gaps
from .scaling import Scaling, loudness
from .terms import BAND_TERMS, HEAD, TANGENT, floored, linear_terms
from .waveform import warn_of_other_lengths

_HUGE_DEVIATION = 1e6  # `class_balls` widens a channel that the fit left out by this factor.
# Off the CPU, no decomposition gets more matrices. cuSOLVER is reported to fail at twice as many.
_MOST_MATRICES = 2**14


class SetAnalysis(NamedTuple):
    """All that a model finds in b sets before it calls its head."""

    for_head: Sets  # the sets in the head's units
    scores: dict[str, Tensor]  # (b, C) for each linear term that was computed, by its name
    strangeness: dict[str, Tensor]  # the "distance" and the "loudness", if they were asked for

    @classmethod
    def joined(cls, parts: list["SetAnalysis"]) -> "SetAnalysis":
        """Return the analysis of all the parts' sets, one part after the other."""
        if len(parts) == 1:
            return parts[0]
        fields = zip(*(part.for_head for part in parts), strict=True)
        return cls(
            for_head=Sets(*map(torch.cat, fields)),
            scores=_joined_by_name([part.scores for part in parts]),
            strangeness=_joined_by_name([part.strangeness for part in parts]),
        )


class SetClassifier(Predictor):
    """A module that scores sets with a head, linear terms, their weights and the priors."""

    ordered = False
    tangent: Any  # a module, which users may have wrapped
    # Sets are standardised as (x - center) · exp(log gain), with zeros in the channels not used.
    _log_gain: Tensor
    _used_columns: Tensor
    _term_weights: Tensor  # the head's weight, and then those of the linear terms
    _floor: Tensor  # under each term's probabilities
    _reference: Tensor  # the tangent term's reference
    _class_centers: Tensor  # each class's mean of the tangent term's features
    _zooms: Tensor  # if ordered: the zoom of each term for the spectrum
    _fitted_lengths: Tensor  # if ordered: the fit's usual lengths, or 0s unless the waveform counts

    def forward(self, xs: Tensor, mask: Tensor | None = None) -> Tensor:
        """Return the logits, (..., M, n) -> (..., C). An empty set gets the log priors.

        `mask` (..., M) is True, or 1, for the rows that count.
        """
        evidence, _ = self._evidence(xs, mask)
        priors = self.priors.to(evidence.dtype)
        logits = evidence.view(*xs.shape[:-2], self.n_classes) + priors.log()
        return logits.clamp_min(lowest_logits(priors))

    def predict(self, xs: Any, mask: Any = None) -> Tensor:
        """Return the likeliest class of each set. `xs` may also be a list of any lengths."""
        return checked_logits(self._logits_of_any_sets(xs, mask), "xs", "set").argmax(-1)

    def predict_proba(self, xs: Any, mask: Any = None) -> Tensor:
        """Return the class probabilities, without gradients. `xs` is as for `predict`."""
        return self._logits_of_any_sets(xs, mask).softmax(-1)

    def familiarity(self, xs: Any, mask: Any = None) -> Tensor:
        """Return the share of familiar sets that look stranger than each set.

        It is a p-value, calibrated on held-out sets: `familiarity(xs) < 0.05` flags about 5% of
        sets like those of the fit, and more of others. After a fit with `groups`, that holds for
        new groups. It has no gradient, and `xs` is as for `predict`.
        """
        self._warn_unless_calibrated()
        return self._call_on_any_sets(self._p_values, xs, mask)

    def class_balls(self) -> GaussianBall:
        """Return the head's balls in the units of the data, as a `GaussianBall` of shape (C,).

        They leave out the temperature, the priors, the other terms and the limits on loud channels.
        A channel that the fit left out has a huge variance.
        """
        head_map = widened(Scaling(*records.from_buffers(records.SCALING, self)).head_map)
        if head_map.ndim == 1:
            head_map = head_map.diag()
        to_data = head_map.inverse() / widened(self._log_gain).exp()
        widths = torch.where(widened(self._used_columns) > 0, 1, _HUGE_DEVIATION)

        def in_data_units(loc: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
            # The mapped Cholesky factor is no longer triangular, which a QR decomposition mends.
            upper = torch.linalg.qr(scale.mT @ to_data * widths, mode="r").R
            signs = upper.diagonal(dim1=-2, dim2=-1).sign()
            return loc @ to_data, upper.mT * signs.unsqueeze(-2)

        return self._balls_in_data_units(in_data_units)

    def _options(self) -> dict[str, Any]:
        return options_of(self.head) | {"ordered": self.ordered}

    def _initial_buffers(self, like: Tensor) -> dict[str, Tensor]:
        buffers = super()._initial_buffers(like)
        if self.ordered:
            buffers["_zooms"] = like.new_zeros(len(BAND_TERMS))
            buffers["_fitted_lengths"] = like.new_zeros(2)
        return buffers

    def _add_layer(self, term: LinearTerm, layer: nn.Module) -> None:
        """Register a term's layer: `tangent` on the model itself, and the others in `_views`."""
        folder, _, key = term.layer_path.rpartition(".")
        if folder and not hasattr(self, folder):
            self.add_module(folder, nn.ModuleDict())
        self.get_submodule(folder).add_module(key, layer)

    def _term_names(self) -> list[str]:
        """Return the names of all terms, in the order of their weights."""
        return [HEAD, *(term.name for term in linear_terms(self.ordered))]

    def _computed_terms(self) -> list[str]:
        """Return the names of the terms that must be computed. The others count as scores of 0."""
        return self._term_names()

    def _constant(self, name: str, dtype: torch.dtype) -> Tensor:
        """Return a copy of a buffer. DistributedDataParallel may write into one autograd holds."""
        constant: Tensor = getattr(self, name).to(dtype, copy=True)
        return constant

    def _evidence(
        self, xs: Tensor, mask: Any, with_strangeness: bool = False
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """Return the logits (b, C) without the priors, and a `SetAnalysis`'s `strangeness`."""
        xs, mask = self._as_one_batch(xs, mask)
        dtype = working_dtype(xs, self.priors)
        computed = self._computed_terms()
        terms = [term for term in linear_terms(self.ordered) if term.name in computed]
        elements = max(xs.shape[1] * xs.shape[2], self._reference.numel())
        if self.ordered:
            elements *= MOST_BANDS
        with without_autocast(xs.device):
            parts = []
            for block in _blocks_of_sets(xs, elements, matrices=MOST_BANDS):
                block_sets = xs[block].to(dtype)
                block_mask = None if mask is None else mask[block]
                parts.append(self._analyse(block_sets, block_mask, terms, with_strangeness))
            sets, scores, strangeness = SetAnalysis.joined(parts)
            if self.ordered:
                warn_of_other_lengths(sets.size, self._fitted_lengths)
            if HEAD in computed:
                scores[HEAD] = self._head_scores(sets) / self._constant("temperature", dtype)
            return self._weighted_sum(scores, sets), strangeness

    def _as_one_batch(self, xs: Tensor, mask: Any) -> tuple[Tensor, Tensor | None]:
        """Check a user's sets and mask, and return them with one axis of sets."""
        if mask is not None:
            mask = as_mask(mask)
        checked_mask(xs, mask, self.in_features)
        padded_size, n = xs.shape[-2:]
        xs = xs.reshape(-1, padded_size, n)
        if mask is None:
            return xs, None
        mask = mask.reshape(-1, padded_size)
        if self.ordered:  # A traced graph cannot raise, so there a set with a gap scores NaN.
            xs = xs.where(check_no_gaps(mask)[:, None, None], torch.nan)
        return xs, mask

    def _analyse(
        self, xs: Tensor, mask: Tensor | None, terms: list[LinearTerm], with_strangeness: bool
    ) -> SetAnalysis:
        """Reduce and scale one block of sets, and score it under these linear terms."""
        dtype = xs.dtype
        gain = self._log_gain.to(dtype).exp() * self._used_columns
        needs_order = any(term is not TANGENT for term in terms)
        standardised = ReducedSets.of((xs - self._center) * gain, mask, needs_order)
        scaling = Scaling(*(self._constant(key, dtype) for key in records.SCALING))
        for_head, scaled = scaling.apply(standardised)

        features = {term: self._features(term, scaled) for term in terms}
        scores = {
            term.name: linear_logits(self.get_submodule(term.layer_path), features[term])
            for term in terms
        }
        strangeness = {}
        if with_strangeness:
            tangent = features[TANGENT] if TANGENT in terms else self._features(TANGENT, scaled)
            strangeness["distance"] = distance_to_nearest(tangent, self._class_centers.to(dtype))
            strangeness["loudness"] = loudness(standardised.moments)
        return SetAnalysis(for_head, scores, strangeness)

    def _head_scores(self, sets: Sets) -> Tensor:
        """Return the head's scores (b, C), in few calls, since each builds its constants anew."""
        if sets.size.is_cpu:
            scores: Tensor = self.head(sets)
            return scores
        pieces = _blocks_of_sets(sets.size, elements=1, matrices=self.n_classes)
        return torch.cat([self.head(sets.take(piece)) for piece in pieces])

    def _features(self, term: LinearTerm, scaled: ReducedSets) -> Tensor:
        """Return a linear term's features of scaled sets."""
        if term in BAND_TERMS:
            # An average of equal states may have left the zoom a little off its whole number.
            scaled = scaled.in_bands(self._zooms[BAND_TERMS.index(term)].round().long())
        return term.features(scaled, self._constant(term.reference_key, scaled.size.dtype))

    def _weighted_sum(self, scores: dict[str, Tensor], sets: Sets) -> Tensor:
        """Put the floor under each term's scores (b, C), and add them up under their weights."""
        dtype = sets.size.dtype
        zeros = sets.size.new_zeros(sets.size.shape[0], self.n_classes)
        stacked = torch.stack([scores.get(name, zeros) for name in self._term_names()], 1)
        weights = self._constant("_term_weights", dtype).unsqueeze(1)
        total = (floored(stacked, self._floor.to(dtype)) * weights).sum(1)
        # A set that is not finite must score NaN, whichever terms count. So add 0 times its mean.
        total = torch.add(total, sets.shift.detach().sum(1, keepdim=True), alpha=0)
        has_rows = (sets.size > 0).unsqueeze(1)
        return total * has_rows

    def _p_values(self, xs: Tensor, mask: Tensor | None) -> Tensor:
        """Return the `familiarity` of a tensor of sets."""
        evidence, strangeness = self._evidence(xs, mask, with_strangeness=True)
        signals = novelty_signals(strangeness["distance"], evidence, strangeness["loudness"])
        return self._calibration().p_value(signals).view(xs.shape[:-2])

    def _logits_of_any_sets(self, xs: Any, mask: Any = None) -> Tensor:
        """Return the logits of a tensor or a list of sets, without gradients."""
        return self._call_on_any_sets(self, xs, mask)

    @torch.no_grad()
    def _call_on_any_sets(self, function: Callable[..., Tensor], xs: Any, mask: Any) -> Tensor:
        """Call a function of a tensor of sets and its mask. A list is padded batch by batch."""
        device = self.priors.device

        def call(sets: Tensor, sets_mask: Tensor | None) -> Tensor:
            sets_mask = None if sets_mask is None else sets_mask.to(device)
            return function(on_device(sets, device), sets_mask)

        if not is_ragged(xs):
            sets, sets_mask = padded(xs, mask)
            return call(sets, sets_mask)
        results = []
        for cut in cuts(xs):
            sets, sets_mask = padded(xs[cut], None if mask is None else mask[cut])
            if self.ordered and sets_mask is not None:
                # Only here can the error name a set by its place in the whole list.
                check_no_gaps(sets_mask, range(len(xs))[cut])
            results.append(call(sets, sets_mask))
        return torch.cat(results)


def _blocks_of_sets(sets: Tensor, elements: int, matrices: int) -> list[slice]:
    """Return the slices that cut the sets into blocks of a bounded size.

    Each set takes so many `elements` of memory, and adds so many `matrices` to a decomposition.
    """
    by_size = blocks(sets, elements)
    if sets.is_cpu or is_traced():
        return by_size
    step = min(by_size[0].stop, max(_MOST_MATRICES // matrices, 1))
    return [slice(start, start + step) for start in range(0, max(len(sets), 1), step)]


def _joined_by_name(parts: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
