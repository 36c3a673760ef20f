"""What `SetQDA` and its frozen form share: from sets to logits and predictions."""

from collections.abc import Callable
from itertools import starmap
from typing import Any

import torch
from torch import Tensor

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
from .._support.numerics import without_autocast, working_dtype
from .novelty import nearest, signals
from .reduction import BANDS, Reduced, without_gaps
from .scaling import Scaling, loudness
from .terms import TERMS, floored, layer_path, linear_terms, reference_key

_HUGE_DEVIATION = 1e6


class SetClassifier(Predictor):
    ordered = False
    tangent: Any  # a module, which users may have wrapped
    # Sets are standardised as (x - center) · exp(log gain), with zeros in the channels not used.
    _log_gain: Tensor
    _used_columns: Tensor
    _term_weights: Tensor  # of the head, and then of the linear terms
    _floor: Tensor
    _class_centers: Tensor  # of the tangent term's features

    def forward(self, xs: Tensor, mask: Tensor | None = None) -> Tensor:
        """The logits, (..., M, n) -> (..., C). An empty set gets the log priors.

        `mask` (..., M) is True, or 1, for the rows that count.
        """
        terms = self._scored(xs, mask)[0]
        priors = self.priors.to(terms.dtype)
        logits = terms.view(*xs.shape[:-2], self.n_classes) + priors.log()
        return logits.clamp_min(lowest_logits(priors))

    def predict(self, xs: Any, mask: Any = None) -> Tensor:
        """The likeliest class of each set. `xs` may also be a list of sets of any lengths."""
        return checked_logits(self._of_any_sets(self, xs, mask), "xs", "set").argmax(-1)

    def predict_proba(self, xs: Any, mask: Any = None) -> Tensor:
        """Class probabilities, without gradients. `xs` is as for `predict`."""
        return self._of_any_sets(self, xs, mask).softmax(-1)

    def familiarity(self, xs: Any, mask: Any = None) -> Tensor:
        """The share of familiar sets that look stranger than each set. `xs` is as for `predict`.

        It is a p-value, calibrated on held-out sets: `familiarity(xs) < 0.05` flags about 5% of
        sets like those of the fit, and more of others. After a fit with `groups`, that holds for
        new groups. It has no gradient.
        """
        self._warn_unless_calibrated()
        return self._of_any_sets(self._p_values, xs, mask)

    def class_balls(self) -> GaussianBall:
        """The head's balls, in the units of the data: a `GaussianBall` of batch shape (C,).

        It leaves out the temperature, the priors, the other terms and the limits on loud channels.
        A channel that the fit left out has a huge variance.
        """
        head_map = widened(records.from_buffers(records.SCALING, self)[1])
        gain = widened(self._log_gain).exp()
        back = (head_map if head_map.ndim == 2 else head_map.diag()).inverse() / gain
        widths = torch.where(widened(self._used_columns) > 0, 1, _HUGE_DEVIATION)

        def undo(loc: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
            upper = torch.linalg.qr(scale.mT @ back * widths, mode="r").R
            return loc @ back, upper.mT * upper.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2)

        return self._balls_in_data_units(undo)

    def _options(self) -> dict[str, Any]:
        return options_of(self.head) | {"ordered": self.ordered}

    def _counted_terms(self) -> tuple[list[str], Tensor]:
        """Those that must be computed, with their weights."""
        return ["head", *linear_terms(self.ordered)], self._term_weights

    def _constant(self, name: str, dtype: torch.dtype) -> Tensor:
        """A copy, as DistributedDataParallel may write into a buffer that autograd has saved."""
        constant: Tensor = getattr(self, name).to(dtype, copy=True)
        return constant

    def _scored(self, xs: Tensor, mask: Any, for_novelty: bool = False) -> list[Tensor]:
        """The weighted sum of the terms, (b, C). For novelty, also distances and loudness."""
        is_masked = mask is not None
        mask = checked_mask(xs, as_mask(mask) if is_masked else None, self.in_features)
        xs, mask = xs.reshape(-1, *xs.shape[-2:]), mask.reshape(-1, xs.shape[-2])
        (names, weights), dtype = self._counted_terms(), working_dtype(xs, self.priors)
        xs = without_gaps(xs, mask) if self.ordered and is_masked else xs
        linear = [name for name in names if name != "head"]
        needed = dict.fromkeys(linear + ["tangent"] * for_novelty)
        references = {name: self._constant(reference_key(name), dtype) for name in needed}
        scaling = Scaling(*(self._constant(key, dtype) for key in records.SCALING))
        gain = self._log_gain.to(dtype).exp() * self._used_columns
        is_ordered = bool(needed.keys() - {"tangent"})

        def of_block(block: slice) -> list[Tensor]:
            rows = (xs[block].to(dtype) - self._center) * gain
            sets = Reduced.of(rows, mask[block] if is_masked else None, is_ordered)
            for_head, scaled = scaling(sets)
            features = {name: TERMS[name].features(scaled, references[name]) for name in needed}
            found = [linear_logits(self.get_submodule(layer_path(k)), features[k]) for k in linear]
            if for_novelty:
                found.append(nearest(features["tangent"], self._class_centers.to(dtype)))
                found.append(loudness(sets.sets))
            return [*for_head, *found]

        size, n = xs.shape[1:]
        elements = max(size * n, scaling.head_map.numel()) * (BANDS if is_ordered else 1)
        with without_autocast(xs.device):
            parts = [of_block(block) for block in blocks(xs, elements)]
            found = parts[0] if len(parts) == 1 else [*map(torch.cat, zip(*parts, strict=True))]
            sets, scores = Sets(*found[:4]), found[4 : 4 + len(linear)]
            if "head" in names:  # on all sets at once, so that it builds its constants once
                scores.insert(0, self.head(sets) / self._constant("temperature", dtype))
            terms = floored(torch.stack(scores, 1), self._floor.to(dtype))
            total = (terms * weights.to(dtype, copy=True).unsqueeze(1)).sum(1)
            # A set that is not finite must score NaN, whichever terms count.
            total = torch.add(total, sets.shift.detach().sum(1, keepdim=True), alpha=0)
        return [total * (sets.size > 0).unsqueeze(1), *found[4 + len(linear) :]]

    def _p_values(self, xs: Tensor, mask: Tensor | None) -> Tensor:
        terms, distances, sizes = self._scored(xs, mask, for_novelty=True)
        p_values = self._calibration().p_value(signals(distances, terms, sizes), distances < 0)
        return p_values.view(xs.shape[:-2])

    @torch.no_grad()
    def _of_any_sets(self, function: Callable[..., Tensor], xs: Any, mask: Any) -> Tensor:
        parts, device, found = [(xs, mask)], self.priors.device, []
        if is_ragged(xs):
            parts = [(xs[cut], None if mask is None else mask[cut]) for cut in cuts(xs)]
        for sets, counts in starmap(padded, parts):
            counts = None if counts is None else counts.to(device)
            found.append(function(on_device(sets, device), counts))
        return found[0] if len(found) == 1 else torch.cat(found)
