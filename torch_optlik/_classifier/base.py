"""What `FlexibleQDA` and its frozen form share: from rows to logits and predictions."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.predictor import Predictor, lowest_logits
from .._base.staleness import Condition, warn_of
from .._fit.estimation.discriminants import Discriminants
from .._fit.familiarity.signals import FixedColumns, log_lengths, signals
from .._gaussians.base import Gaussians
from .._heads.ball import GaussianBall
from .._heads.base import nominal_gaussians
from .._reading.evaluation import Evaluation, Tally, checked_logits
from .._reading.reader import Reader
from .._reading.rows import Rows
from .._saving import records
from .._saving.linear_layers import linear_logits
from .._saving.records import as_buffers, from_buffers
from .._saving.versioned import options_of
from .._support.checks import check_rows
from .._support.decompositions import widened
from .._support.inputs import as_tensor, on_device
from .._support.numerics import (
    chunk_elements,
    is_traced,
    row_blocks,
    unit_rows,
    without_autocast,
    working_dtype,
)
from .terms import Kernel

_CHUNKS_AT_ONCE = 16  # `forward` takes at most so many times `chunk_elements` of input at once.


class LogitTerms(NamedTuple):
    """Constants that follow from a classifier's buffers, each (C,)."""

    offset: Tensor  # added to the scores once they are divided by the temperature
    floor: Tensor  # the lowest logit


class Limits(NamedTuple):
    """Constants for prediction that follow from a classifier's parameters."""

    farthest: Tensor  # (n,), from the centre, before a squared distance could overflow
    untrained: Tensor  # (C,), 1 for a class that had no rows and has not been trained since


class Classifier(Predictor):
    """The methods that score rows. A subclass holds the head, the terms and the buffers."""

    normalize: bool
    linear: Any  # a module, which users may have wrapped; or None
    kernel: Kernel | None
    # The head sees (x - center) · gain. With `normalize`, the used columns get length 1 in between.
    _log2_gain: Tensor  # whole numbers, which no cast can round or overflow
    _used_columns: Tensor  # factors for `normalize`: 0 if ignored, and not 1 if in other units
    _linear_gain: Tensor  # (), a further factor on the rows that the linear term sees
    _reserve_priors: Tensor  # of classes that had no rows, so that they can be trained

    def forward(self, x: Tensor) -> Tensor:
        """Return the logits, (..., n) -> (..., C)."""
        check_rows("x", x, self.in_features)
        # Centring copies the rows, so very many go in parts.
        if is_traced() or x.numel() <= _CHUNKS_AT_ONCE * chunk_elements(x):
            return self._logits(self._for_head(x))
        most_rows = max(_CHUNKS_AT_ONCE * chunk_elements(x) // self.in_features, 1)
        parts = x.reshape(-1, self.in_features).split(most_rows)
        logits = torch.cat([self._logits(self._for_head(part)) for part in parts])
        return logits.view(*x.shape[:-1], self.n_classes)

    @torch.no_grad()
    def predict(self, x: Tensor) -> Tensor:
        """Return the likeliest class of each row, (..., n) -> (...). Rows must be finite."""
        return checked_logits(logits_for_prediction(self, x), "x", "row").argmax(-1)

    @torch.no_grad()
    def predict_proba(self, x: Tensor) -> Tensor:
        """Return class probabilities, (..., n) -> (..., C). For gradients, use `self(x)`."""
        return logits_for_prediction(self, x).softmax(-1)

    def log_density(self, x: Tensor) -> Tensor:
        """Return the score of the classes' prior-weighted mixture, (..., n) -> (...).

        It is high for familiar rows. It leaves out the temperature. It ranks rows, but has no
        natural threshold: `familiarity` has. With `normalize`, it is that of the normalised row,
        lowered if the row's length is far from ordinary.
        """
        warn_of(self._present_condition(), "log_density", Condition.UNFITTED, Condition.TRAINED)
        x = self._as_rows(x)
        scores = self.head(self._for_head(x))
        if self.normalize:
            lengths = log_lengths(x, self._center, self._used_columns, normalize=True)
            scores = scores - self._calibration().length_penalty(lengths).unsqueeze(-1)
        # The gain turns the head's log-densities into those of the rows before it.
        log_gain = self._log2_gain.sum(dtype=scores.dtype) * math.log(2)
        return (scores + self.priors.to(scores).log()).logsumexp(-1) + log_gain

    @torch.no_grad()
    def familiarity(self, x: Tensor) -> Tensor:
        """Return the share of familiar rows that look stranger than each row, (..., n) -> (...).

        It is a p-value, calibrated on held-out training rows: `familiarity(x) < 0.05` flags about
        5% of rows like those of the fit, and more of other rows. It has no gradient.
        """
        self._warn_unless_calibrated()
        x = as_tensor("x", x)
        fixed_columns = self._fixed_columns().allowing_for(x.dtype)
        x = self._as_rows(x)
        gaussians = nominal_gaussians(self.head, x)
        calibration = self._calibration()
        p_values = []
        with without_autocast(x.device):
            for block in row_blocks(x.reshape(-1, self.in_features), gaussians.elements_per_row()):
                found = self._signals(block, gaussians)
                p_values.append(calibration.p_value(found, fixed_columns.differ(block)))
        return torch.cat(p_values).reshape(x.shape[:-1])

    def transform(self, x: Tensor) -> Tensor:
        """Return the discriminant coordinates, the best first: (..., n) -> (..., min(C - 1, n)).

        Along the first, the class means lie farthest apart for the spread within the classes,
        which is about 1 in every coordinate.
        """
        rows = self._for_head(self._as_rows(x))
        with without_autocast(rows.device):
            return self._discriminants().coordinates(rows)

    def class_balls(self) -> GaussianBall:
        """Return each class's ball, in the units of the data: a `GaussianBall` of batch shape (C,).

        It leaves out the temperature, the priors, the linear term and the kernel step. A column
        that the fit left out has a huge variance. If the model's dtype cannot hold the Gaussians
        in those units, they are in float64, which for MPS means on the CPU. The covariances are
        dense, and the model must have `normalize=False`.
        """
        if self.normalize:
            raise ValueError(
                "this model scales each row to length 1, so its classes are no Gaussians in the "
                "units of the data. Fit it with normalize=False."
            )
        gain = widened(self._gain)
        return self._balls_in_data_units(lambda loc, scale: (loc / gain, scale / gain[:, None]))

    def _options(self) -> dict[str, Any]:
        steps = {name: getattr(self, name) is not None for name in ("linear", "kernel")}
        return options_of(self.head) | {"normalize": self.normalize} | steps

    def _signals(self, x: Tensor, gaussians: Gaussians) -> Tensor:
        """Return all that `familiarity` measures of the rows (m, n), with a column for each."""
        largest = torch.finfo(x.dtype).max
        rows = self._for_head(x).clamp(-largest, largest)  # A far row may overflow in rescaling.
        squared = gaussians.squared_distances(rows)
        present = self._reserve_priors == 0
        logits = None if self.linear is None else self._linear_logits(rows).T
        discriminants = self._fitted_discriminants()
        own = signals(squared, gaussians.log_det, present, rows, discriminants, logits)
        lengths = log_lengths(x, self._center, self._used_columns, self.normalize)
        return torch.cat([own, lengths], 1)

    def _as_rows(self, x: Any) -> Tensor:
        """Return the user's rows as a checked tensor, on the model's device."""
        x = as_tensor("x", x)
        check_rows("x", x, self.in_features)
        x = on_device(x, self.priors.device)
        return x.to(working_dtype(x, self.priors))

    def _for_head(self, x: Tensor) -> Tensor:
        """Return the rows as the head and the terms see them: centred and rescaled."""
        centred = x.to(working_dtype(x, self._center)) - self._center
        rows = unit_rows(centred * self._used_columns.clone()) if self.normalize else centred
        return rows * self._gain

    def _logits(self, rows: Tensor) -> Tensor:
        """Return the logits of rows that come from `_for_head`."""
        offset, floor = self._logit_terms()
        # Autograd must save no buffer, as DistributedDataParallel may write into it meanwhile.
        logits = self.head(rows) / self.temperature.clone() + offset
        if self.linear is not None:
            # Where a row overflows, the scores are -inf, and must not meet an infinite term.
            logits = torch.where(logits == -math.inf, logits, logits + self._linear_logits(rows))
        if self.kernel is not None:
            with without_autocast(rows.device):
                logits = logits + self.kernel(rows)
        return logits.clamp_min(floor)

    def _linear_logits(self, rows: Tensor) -> Tensor:
        return linear_logits(self.linear, rows * self._linear_gain.clone())

    @property
    def _gain(self) -> Tensor:
        return self._log2_gain.to(working_dtype(self._log2_gain)).exp2()

    def _logit_terms(self) -> LogitTerms:
        """Return each class's offset, which holds its log prior, and the floor under its logit."""
        priors = self.priors.to(working_dtype(self.priors))
        priors = torch.where(priors > 0, priors, self._reserve_priors)
        # The gain turns the head's log-densities into those of the rows before it.
        log2_gain = self._log2_gain.sum(dtype=priors.dtype)
        offset = priors.log().addcdiv(log2_gain, self.temperature, value=math.log(2))
        return LogitTerms(offset, lowest_logits(priors))

    def _fixed_columns(self) -> FixedColumns:
        """Return the columns that did not vary in the fit, with room for the model's rounding."""
        fixed = FixedColumns(*from_buffers(records.FIXED_COLUMNS, self))
        return fixed.allowing_for(self._center.dtype)

    def _fitted_discriminants(self) -> Discriminants:
        return Discriminants(*from_buffers(records.DISCRIMINANTS, self))

    def _limits(self) -> Limits:
        """Return how far a row may lie from the centre, and which classes are untrained."""
        raise NotImplementedError

    def _discriminants(self) -> Discriminants:
        """Return the axes for `transform`."""
        return self._fitted_discriminants()


def logits_for_prediction(model: Classifier, x: Any) -> Tensor:
    """Return logits in which untrained classes have no chance, and no distance overflows.

    A row too far for that is moved in along its ray. Out there, its direction decides the class.
    """
    x = model._as_rows(x)
    farthest, untrained = model._limits()
    if not model.normalize:
        centred = x - model._center
        ratio = (farthest / centred.abs()).amin(-1, keepdim=True)
        x = torch.where(ratio < 1, torch.addcmul(model._center.to(x), centred, ratio), x)
    return without_untrained(model, model(x), untrained)


def without_untrained(model: Classifier, logits: Tensor, untrained: Tensor) -> Tensor:
    """Return the logits with the `untrained` classes below all others."""
    below_all = model._logit_terms().floor * 2  # The floor is negative.
    return torch.where(untrained > 0, logits.clamp_max(below_all), logits)


@torch.no_grad()
def evaluate(model: Classifier, data: Any, y: Any, reader: Reader) -> Evaluation:
    """Return the model's accuracy and log loss on labelled data."""
    tally = Tally()

    def score(rows: Rows) -> None:
        logits = checked_logits(logits_for_prediction(model, rows.x), "x", "row")
        tally.add(logits, rows.labels, rows.weights, model.priors)

    reader.read(data, y, score)
    return tally.result()


def serving_constants(model: Classifier) -> dict[str, Tensor]:
    """Return the buffers that a frozen model holds beside the original's, or in their place."""
    return {
        **as_buffers(records.LOGIT_TERMS, model._logit_terms()),
        **as_buffers(records.LIMITS, model._limits()),
        **as_buffers(records.DISCRIMINANTS, model._discriminants()),
        **as_buffers(records.FIXED_COLUMNS, model._fixed_columns()),
        "_condition": model._present_condition(),
    }
