"""A smooth function of the squared distance q, tabulated once so that serving needs no root.

Each cell of the table holds a cubic in log(q + shift), which is exact to float32's rounding.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_CELLS_PER_NAT = 8
_NODES = (0.0, 0.25, 0.75, 1.0)  # Chebyshev's, with both ends so that the cells join


class Table(NamedTuple):
    coefficients: Tensor  # (4, C, cells), the constant first
    shift: Tensor  # (), below which every function is nearly linear in q
    origin: Tensor  # (), the position of q + shift = 1 among the cells

    def __call__(self, q: Tensor) -> Tensor:
        """(C, b) -> (C, b), in float32."""
        position = torch.add(self.origin, (q + self.shift).log(), alpha=_CELLS_PER_NAT)
        cell = position.nan_to_num(0.0, self.coefficients.shape[2] - 1).long()
        a, b, c, d = self.coefficients.gather(2, cell.expand(4, -1, -1)).unbind()
        t = position - cell
        return torch.addcmul(a, t, torch.addcmul(b, t, torch.addcmul(c, t, d)))


def tabulate(falling: Callable[[Tensor], Tensor]) -> Table:
    """For C falling functions, which take float64 distances (1, b) on the CPU and give (C, b)."""
    exponents = torch.arange(-80, 1, dtype=torch.float64, device="cpu")
    drop = falling(exponents.new_zeros(1, 1)) - falling(exponents.exp()[None])
    log_shift = int(exponents[max(int((drop.amax(0) < 0.1).sum()) - 1, 0)])

    top = math.log(torch.finfo(torch.float32).max)
    cells = torch.arange(math.ceil((top - log_shift) * _CELLS_PER_NAT), device="cpu")
    nodes = exponents.new_tensor(_NODES)
    q = math.exp(log_shift) * ((cells + nodes[:, None]) / _CELLS_PER_NAT).expm1()
    values = torch.stack([falling(row[None]) for row in q])
    coefficients = torch.tensordot(torch.linalg.vander(nodes).inverse(), values, 1)
    # One more cell takes an infinite distance to minus infinity.
    coefficients = torch.nn.functional.pad(coefficients, (0, 1), value=-1.0)
    shift, origin = exponents.new_tensor([math.exp(log_shift), -log_shift * _CELLS_PER_NAT])
    return Table(coefficients, shift, origin)
