"""The input of an estimate: some rows, and all that is fixed before any setting is chosen."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._gaussians import Diagonal, Full
from ..._reading.rows import Rows
from ..._support.numerics import quick_dtype
from ..request import Request
from ..store.columns import Columns
from ..store.fit_rows import FitRows
from .dense import ClassCovariances


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """The rows that one model is estimated from: all that there are, or a subset of them."""

    rows: FitRows
    all_rows: FitRows  # those that `rows` are a subset of
    all_sizes: Tensor  # (C,), the effective number of rows of each class in `all_rows`
    unlabelled: Rows | None
    request: Request
    rank: int  # the number of directions that each class gets if the structure is low-rank
    # The dtype of the module that will hold the model. It is None for a model that only has to
    # compare settings, and may take shortcuts.
    final_dtype: torch.dtype | None = None

    @property
    def is_final(self) -> bool:
        return self.final_dtype is not None

    @property
    def dtype(self) -> torch.dtype:
        """The dtype for matrices of n × n that are well conditioned."""
        if self.final_dtype == torch.float64:
            return torch.float64
        return quick_dtype(self.rows.n**2)

    @property
    def columns(self) -> Columns:
        """The columns' scales. A subset of one row a class shows none, so it borrows them."""
        return self.rows.columns if self.rows.has_spread else self.all_rows.columns

    @property
    def means(self) -> Tensor:
        """The class means, (C, n)."""
        return self.rows.summary.mean

    @property
    def sizes(self) -> Tensor:
        """The effective number of rows of each class, (C,)."""
        share = self.rows.weight / self.all_rows.weight
        return (self.all_sizes * share).clamp(min=1)

    @cached_property
    def class_covariances(self) -> ClassCovariances:
        """Each class's own covariance: diagonal if the user asked for that, and otherwise full."""
        structure = Diagonal if self.request.covariance_type == Diagonal.name else Full
        return ClassCovariances(self.rows, self.columns, structure, self.request.estimator)
