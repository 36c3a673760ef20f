"""A classifier for serving."""

from typing import Any

import torch
from torch import Tensor

from .._base.freezing import frozen_linear
from .._heads.frozen import FrozenHead
from .._saving import records
from .._saving.constants import ConstantsModule, check_can_be_frozen
from .base import Classifier, Limits, LogitTerms, serving_constants


class FrozenQDA(ConstantsModule, Classifier):
    """What `FlexibleQDA.freeze` makes. It scores and predicts as the original did."""

    @torch.no_grad()
    def __init__(self, model: Classifier, head: FrozenHead) -> None:
        super().__init__()
        check_can_be_frozen(model)
        self.in_features = model.in_features
        self.n_classes = model.n_classes
        self.normalize = model.normalize
        self.head = head
        self.linear = None
        if model.linear is not None:
            self.linear = frozen_linear(model.linear, self.in_features, head.loc)
        self.kernel = None if model.kernel is None else model.kernel.frozen(head.loc)
        self._keep(dict(model.named_buffers(recurse=False)) | serving_constants(model), head.loc)
        self._derive()

    def _derive(self) -> None:
        """Note whether the head sees the rows as they come."""
        self._is_plain = not (self.normalize or self._center.any() or self._log2_gain.any())

    def _for_head(self, x: Tensor) -> Tensor:
        # The head converts the rows itself, but the other terms need them converted.
        is_needless = self._is_plain and self.linear is None and self.kernel is None
        return x if is_needless else super()._for_head(x)

    def _logit_terms(self) -> LogitTerms:
        buffers: dict[str, Any] = self._buffers  # This is quicker than attributes, on a hot path.
        return LogitTerms(*[buffers[key] for key in records.LOGIT_TERMS])

    def _limits(self) -> Limits:
        return Limits(*records.from_buffers(records.LIMITS, self))
