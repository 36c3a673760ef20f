"""What `FlexibleQDA` and its frozen form share: from rows to logits and predictions."""

from typing import Any

import torch
from torch import Tensor

from .._support.checks import check_rows, first_failure
from .._support.inputs import as_tensor
from .._support.numerics import working_dtype
from .scorer import Scorer
from .versioned import VersionedModule, options_of


class Classifier(VersionedModule):
    in_features: int
    n_classes: int
    head: Scorer
    priors: Tensor
    temperature: Tensor

    def forward(self, x: Tensor) -> Tensor:
        """The logits, (..., n) -> (..., C)."""
        log_prior, floor = self._log_prior(), self._logit_floor()
        return torch.addcdiv(log_prior, self.head(x), self.temperature).clamp_min(floor)

    @torch.no_grad()
    def predict(self, x: Tensor) -> Tensor:
        """The likeliest class of each row, (..., n) -> (...). Rows must be finite."""
        logits = logits_at_any_distance(self, x)
        if (index := first_failure(~logits.isnan().any(-1))) is not None:
            raise ValueError(f"x and the parameters must be finite, but row {index} scores NaN")
        return logits.argmax(-1)

    @torch.no_grad()
    def predict_proba(self, x: Tensor) -> Tensor:
        """Class probabilities, (..., n) -> (..., C). For gradients, take a softmax of `self(x)`."""
        return logits_at_any_distance(self, x).softmax(-1)

    def log_density(self, x: Tensor) -> Tensor:
        """The score of the prior-weighted mixture, (..., n) -> (...): high for familiar inputs.

        It needs `fit`. Training with cross-entropy alone does not give a useful density.
        """
        return (self.head(self._as_rows(x)) + self._log_prior()).logsumexp(-1)

    def _options(self) -> dict[str, Any]:
        return options_of(self.head)

    def _log_prior(self) -> Tensor:
        raise NotImplementedError

    def _logit_floor(self) -> Tensor:
        """Finite floors keep losses free of NaN. The lower one is for classes of prior 0."""
        log_prior = self._log_prior()
        return log_prior.isinf().to(log_prior).add(1) * (torch.finfo(log_prior.dtype).min / 2e3)

    def _farthest_row(self) -> Tensor:
        """The largest value of each column at which no squared distance overflows."""
        raise NotImplementedError

    def _as_rows(self, x: Any) -> Tensor:
        x = as_tensor("x", x)
        check_rows("x", x, self.in_features)
        device = self.priors.device
        x = x.to(device, torch.float32 if device.type == "mps" else None)
        return x.to(working_dtype(x, self.priors))


def logits_at_any_distance(model: Classifier, x: Any) -> Tensor:
    """A row whose squared distance would overflow is moved in along its ray.

    That far out, its direction alone decides the class.
    """
    x = model._as_rows(x)
    return model(x * (farthest_row(model) / x.abs()).amin(-1, keepdim=True).clamp(max=1))


def log_prior(model: Classifier) -> Tensor:
    return model._log_prior()


def logit_floor(model: Classifier) -> Tensor:
    return model._logit_floor()


def farthest_row(model: Classifier) -> Tensor:
    return model._farthest_row()
