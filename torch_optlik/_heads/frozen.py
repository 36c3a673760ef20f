"""A head for serving."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from .._gaussians import STRUCTURES, scoring
from .._gaussians.base import Gaussians
from .._saving.constants import ConstantsModule, check_can_be_frozen
from .._saving.versioned import options_of
from .._solvers.table import Table
from .._support.numerics import without_autocast
from .base import Scorer, nominal_gaussians


class FrozenHead(ConstantsModule, Scorer):
    """What `freeze` makes of a head. It gives the same scores, and later training passes it by."""

    # The fields of the head's `Gaussians` are held as buffers, or in `_others` if they are numbers.
    _tensor_names: list[str]
    _others: dict[str, Any]
    _table_names: list[str]  # the buffers that hold a `Table` of the scores, if there is one

    @torch.no_grad()
    def __init__(self, head: Scorer) -> None:
        super().__init__()
        check_can_be_frozen(head)
        vars(self).update(options_of(head), solver=head.solver)
        gaussians = _served(head)
        values = {field.name: getattr(gaussians, field.name) for field in fields(gaussians)}
        tensors = {name: value for name, value in values.items() if isinstance(value, Tensor)}
        self._tensor_names = list(tensors)
        self._others = {name: value for name, value in values.items() if isinstance(value, int)}
        self._keep(tensors | {"radius": head.radius}, gaussians.loc)

        table = None
        if gaussians.loc.dtype == torch.float32:  # A table is exact to float32 only.
            table = scoring.tabulated(gaussians, self._ball(torch.float32))
        self._table_names = []
        if table is not None:
            buffers = {f"table_{name}": part for name, part in table._asdict().items()}
            self._table_names = list(buffers)
            self._keep(buffers, gaussians.loc)

    @property
    def radius(self) -> Tensor:
        """The radius of each class, (C,). This is a copy, and no other can be assigned."""
        radius = self._buffers.get("radius")
        if radius is None:  # `register_buffer` first makes sure that there is no such attribute.
            raise AttributeError("radius")
        return radius.clone()

    def _score(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        if not self._table_names or dtype != torch.float32:
            return super()._score(x, dtype)
        buffers: dict[str, Any] = self._buffers  # On this hot path, attributes would be slower.
        coefficients, shift, origin = [buffers[name] for name in self._table_names]
        return scoring.log_prob(x, self._gaussians(dtype), Table(coefficients, shift, origin))

    def _gaussians(self, dtype: torch.dtype) -> Gaussians:
        buffers: dict[str, Any] = self._buffers
        tensors = {name: buffers[name] for name in self._tensor_names}
        if tensors["loc"].dtype != dtype:
            tensors = {name: tensor.to(dtype) for name, tensor in tensors.items()}
        return STRUCTURES[self.covariance_type](**tensors, **self._others)

    def _make_room(self, state: Mapping[str, Any], prefix: str) -> None:
        """Resize the table to the saved one, since its number of cells follows from the radii."""
        name = "table_coefficients"
        own = self._buffers.get(name)
        saved = state.get(prefix + name)
        if own is None or saved is None:
            return
        if saved.shape[:2] == own.shape[:2] and saved.shape != own.shape:
            self._buffers[name] = own.new_empty(saved.shape)

    def _derive(self) -> None:
        gaussians = _served(self)
        self._others = {name: getattr(gaussians, name) for name in self._others}


def _served(head: Scorer) -> Gaussians:
    """Return a head's Gaussians, with every constant that serving can use."""
    with without_autocast(head.loc.device):
        return nominal_gaussians(head).for_serving()
