"""What `SetQDA` and its frozen form share: from sets to logits and predictions."""

from collections.abc import Callable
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
from .reduction import BANDS, Reduced, check_no_gaps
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
    _reference: Tensor  # the tangent term's
    _class_centers: Tensor  # of the tangent term's features

    def forward(self, xs: Tensor, mask: Tensor | None = None) -> Tensor:
        """The logits, (..., M, n) -> (..., C). An empty set gets the log priors.

        `mask` (..., M) is True, or 1, for the rows that count.
        """
        terms = self._scored(xs, mask)["sum"]
        priors = self.priors.to(terms.dtype)
        logits = terms.view(*xs.shape[:-2], self.n_classes) + priors.log()
        return logits.clamp_min(lowest_logits(priors))

    def predict(self, xs: Any, mask: Any = None) -> Tensor:
        """The likeliest class of each set. `xs` may also be a list of sets of any lengths."""
        return checked_logits(self._logits_of_any_sets(xs, mask), "xs", "set").argmax(-1)

    def predict_proba(self, xs: Any, mask: Any = None) -> Tensor:
        """Class probabilities, without gradients. `xs` is as for `predict`."""
        return self._logits_of_any_sets(xs, mask).softmax(-1)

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

    def _counted_terms(self) -> list[str]:
        """Return the terms that must be computed. The others score 0 for every class."""
        return ["head", *linear_terms(self.ordered)]

    def _constant(self, name: str, dtype: torch.dtype) -> Tensor:
        """A copy, as DistributedDataParallel may write into a buffer that autograd has saved."""
        constant: Tensor = getattr(self, name).to(dtype, copy=True)
        return constant

    def _scored(self, xs: Tensor, mask: Any, for_novelty: bool = False) -> dict[str, Tensor]:
        """What `_of_block` finds, for all b sets, and the weighted "sum" of their terms (b, C)."""
        whole = checked_mask(xs, None if mask is None else as_mask(mask), self.in_features)
        (size, n), dtype = xs.shape[-2:], working_dtype(xs, self.priors)
        xs, mask = xs.reshape(-1, size, n), None if mask is None else whole.reshape(-1, size)
        if self.ordered and mask is not None:
            xs = xs.where(check_no_gaps(mask)[:, None, None], torch.nan)  # a graph cannot raise
        names, weights = self._counted_terms(), self._term_weights
        linear = [name for name in names if name != "head"]
        elements = max(size * n, self._reference.numel()) * (BANDS if self.ordered else 1)
        with without_autocast(xs.device):
            parts = [
                self._of_block(
                    xs[k].to(dtype), None if mask is None else mask[k], linear, for_novelty
                )
                for k in blocks(xs, elements)
            ]
            found = (
                parts[0]
                if len(parts) == 1
                else {k: torch.cat([p[k] for p in parts]) for k in parts[0]}
            )
            sets = Sets(*(found[field] for field in Sets._fields))
            if "head" in names:  # on all sets at once, so that it builds its constants once
                found["head"] = self.head(sets) / self._constant("temperature", dtype)
            zeros = torch.zeros_like(found[names[0]])
            scores = [found.get(name, zeros) for name in ("head", *linear_terms(self.ordered))]
            terms = floored(torch.stack(scores, 1), self._floor.to(dtype))
            total = (terms * weights.to(dtype, copy=True).unsqueeze(1)).sum(1)
            # A set that is not finite must score NaN, whichever terms count.
            total = torch.add(total, sets.shift.detach().sum(1, keepdim=True), alpha=0)
        return found | {"sum": total * (sets.size > 0).unsqueeze(1)}

    def _of_block(
        self, xs: Tensor, mask: Tensor | None, linear: list[str], for_novelty: bool
    ) -> dict[str, Tensor]:
        """The fields of the head's `Sets`, these linear terms, and any signs of novelty."""
        rows = (xs - self._center) * (self._log_gain.to(xs.dtype).exp() * self._used_columns)
        sets = Reduced.of(rows, mask, ordered=any(name != "tangent" for name in linear))
        for_head, scaled = Scaling(*(self._constant(k, xs.dtype) for k in records.SCALING))(sets)
        found, features = for_head._asdict(), {}
        for name in dict.fromkeys(linear + ["tangent"] * for_novelty):
            features[name] = TERMS[name].features(
                scaled, self._constant(reference_key(name), xs.dtype)
            )
        for name in linear:
            found[name] = linear_logits(self.get_submodule(layer_path(name)), features[name])
        if for_novelty:
            found["distance"] = nearest(features["tangent"], self._class_centers.to(xs.dtype))
            found["loudness"] = loudness(sets.sets)
        return found

    def _p_values(self, xs: Tensor, mask: Tensor | None) -> Tensor:
        found = self._scored(xs, mask, for_novelty=True)
        strange = signals(found["distance"], found["sum"], found["loudness"])
        return self._calibration().p_value(strange).view(xs.shape[:-2])

    def _logits_of_any_sets(self, xs: Any, mask: Any = None) -> Tensor:
        """Return the logits of a tensor or a list of sets, without gradients."""
        return self._of_any_sets(self, xs, mask)

    @torch.no_grad()
    def _of_any_sets(self, function: Callable[..., Tensor], xs: Any, mask: Any) -> Tensor:
        device, found, is_list = self.priors.device, [], is_ragged(xs)
        for cut in cuts(xs) if is_list else [slice(None)]:
            part = (xs[cut], None if mask is None else mask[cut]) if is_list else (xs, mask)
            sets, counts = padded(*part)
            if self.ordered and is_list and counts is not None:
                check_no_gaps(counts, range(len(xs))[cut])  # to name a set by its place in the list
            counts = None if counts is None else counts.to(device)
            found.append(function(on_device(sets, device), counts))
        return found[0] if len(found) == 1 else torch.cat(found)
