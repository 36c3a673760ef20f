"""A smooth function of the squared distance q, tabulated once so that serving needs no root.

Each cell of the table holds a cubic in log(q + shift), which is exact to float32's rounding.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_CELLS_PER_NAT = 8  # how many cells it takes for q + shift to grow by a factor e
# Each cubic is exact at these points of its cell. They are Chebyshev's, and include both ends so
# that the cells join.
_NODES = (0.0, 0.25, 0.75, 1.0)
# A function counts as linear in q until it has fallen by this much from its value at 0.
_LINEAR_FALL = 0.1


class Table(NamedTuple):
    """A piecewise cubic for each of C classes. A frozen head saves these fields by name."""

    coefficients: Tensor  # (4, C, cells), the constant first
    shift: Tensor  # (), the distance below which every function is nearly linear in q
    origin: Tensor  # (), the position of q + shift = 1 among the cells

    def __call__(self, q: Tensor) -> Tensor:
        """Return each class's function at its squared distances (C, b), in float32."""
        position = torch.add(self.origin, (q + self.shift).log(), alpha=_CELLS_PER_NAT)
        last_cell = self.coefficients.shape[2] - 1
        cell = position.nan_to_num(nan=0.0, posinf=last_cell).long()
        a, b, c, d = self.coefficients.gather(2, cell.expand(4, -1, -1)).unbind()
        t = position - cell
        return torch.addcmul(a, t, torch.addcmul(b, t, torch.addcmul(c, t, d)))  # Horner's rule


def tabulate(falling: Callable[[Tensor], Tensor]) -> Table:
    """Return the table of C falling functions, over every distance that float32 can hold.

    `falling` takes float64 distances (1, b) on the CPU, and gives the values (C, b).
    """
    log_shift = _log_shift(falling)
    log_largest = math.log(torch.finfo(torch.float32).max)
    cells = torch.arange(math.ceil((log_largest - log_shift) * _CELLS_PER_NAT), device="cpu")
    nodes = torch.tensor(_NODES, dtype=torch.float64, device="cpu")
    distances = math.exp(log_shift) * ((cells + nodes[:, None]) / _CELLS_PER_NAT).expm1()
    values = torch.stack([falling(at_node[None]) for at_node in distances])
    coefficients = torch.tensordot(torch.linalg.vander(nodes).inverse(), values, 1)
    # One more cell takes an infinite distance to minus infinity.
    coefficients = torch.nn.functional.pad(coefficients, (0, 1), value=-1.0)
    return Table(
        coefficients,
        shift=nodes.new_tensor(math.exp(log_shift)),
        origin=nodes.new_tensor(-log_shift * _CELLS_PER_NAT),
    )


def _log_shift(falling: Callable[[Tensor], Tensor]) -> int:
    """Return the largest whole k from -80 to 0 such that the functions are linear up to e^k."""
    exponents = torch.arange(-80, 1, dtype=torch.float64, device="cpu")
    fall = falling(exponents.new_zeros(1, 1)) - falling(exponents.exp()[None])
    n_linear = int((fall.amax(0) < _LINEAR_FALL).sum())
    return int(exponents[max(n_linear - 1, 0)])
