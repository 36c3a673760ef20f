"""Derivatives exactly at a bound, where a clamp gives none from torch 2.14 on."""

import pytest
import torch
from torch.autograd.functional import hessian, jacobian
from torch.overrides import TorchFunctionMode

from torch_optlik import FisherRaoHead
from torch_optlik._support.numerics import unit_rows

from ..helpers import DOUBLE, close, every_structure, randn, random_head


class NoGradientAtABound(TorchFunctionMode):
    """Makes every torch clamp as 2.14 does."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if getattr(function, "__name__", "") not in ("clamp", "clamp_min", "clamp_max"):
            return result
        for bound in *args[1:], *(kwargs or {}).values():
            if isinstance(bound, int | float):
                result = torch.where(args[0] == bound, result.detach(), result)
        return result


@pytest.fixture(autouse=True)
def newer_clamp():
    with NoGradientAtABound():
        yield


@every_structure
def test_the_curvature_at_a_mean_is_the_inverse_covariance(covariance_type):
    head = random_head(3, 2, covariance_type, radius=0)
    precision = head.optimistic_gaussian(randn(3)).precision_matrix[0]
    close(hessian(lambda x: head(x)[0], head.loc[0].detach()), -precision, 1e-6)


def test_a_row_along_one_axis_is_normalised_with_the_right_derivative():
    row = torch.tensor([0, -3, 0], dtype=DOUBLE)
    close(jacobian(unit_rows, row), jacobian(lambda x: x / x.norm(), row))


def test_a_learnt_radius_that_starts_at_its_cap_can_come_down():
    x, gradients = randn(5, 4), []
    for radius in 50, 50 - 1e-9:
        head = FisherRaoHead(4, 1, radius, learn_radius=True, dtype=DOUBLE)
        head.loc.data.zero_()
        gradients += torch.autograd.grad(head(x).sum(), head.log_radius_gain)
    close(*gradients, 1e-6)
