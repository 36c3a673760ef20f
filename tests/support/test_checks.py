"""The checks of arguments, each with the nearest input that it must let through."""

import math

import numpy as np
import pytest
import torch

from torch_optlik import FlexibleQDA
from torch_optlik._support import checks
from torch_optlik._support.text import summary

from ..helpers import DOUBLE, PAPER_RULE, blobs, close, eye, random_covariance


def test_the_first_failure_is_found_where_values_can_be_read():
    passed = torch.tensor([[True, True], [False, False]])
    assert checks.first_failure(passed) == [1, 0]
    assert checks.first_failure(passed[0]) is None
    assert checks.first_failure(passed.to("meta")) is None


def test_a_warning_points_at_the_users_line():
    with pytest.warns(UserWarning, match="looks like weights") as caught:
        FlexibleQDA(2, 2, **PAPER_RULE).fit([(*blobs([5, 5], 2), torch.rand(10))])
    assert caught[0].filename == __file__


@pytest.mark.parametrize("value", [0, -1, 2.0, True, "3", None])
def test_a_count_is_a_positive_integer(value):
    assert checks.as_count("rank", np.int8(1)) == 1
    with pytest.raises(ValueError, match="rank must be a positive integer"):
        checks.as_count("rank", value)


@pytest.mark.parametrize(
    ("limits", "good", "bad", "expected"),
    [
        ({}, 0, -1e-9, "a finite number of at least 0"),
        ({}, 1e300, math.inf, "a finite number of at least 0"),
        ({"positive": True}, 1e-300, 0, "a finite number above 0"),
        ({"high": 1}, torch.ones(1), 1.01, "a number from 0 to 1"),
        ({"high": 1}, np.float32(0.5), math.nan, "a number from 0 to 1"),
        ({"high": 1}, 0.5, "0.5", "a number from 0 to 1"),
    ],
)
def test_a_number_must_lie_within_its_limits(limits, good, bad, expected):
    assert checks.as_number("share", good, **limits) == float(good)
    with pytest.raises(ValueError, match=f"share must be {expected}; got"):
        checks.as_number("share", bad, **limits)


def test_a_radius_that_cannot_be_refused_becomes_nan():
    def checked(radius):
        return checks.as_radius(radius, torch.float32, torch.device("cpu"), 5)

    radii = torch.tensor([5.0, 6.0])
    with pytest.raises(ValueError, match="from 0 to 5; got 6"):
        checked(radii)
    assert torch.vmap(checked)(radii).isnan().tolist() == [False, True]


@pytest.mark.parametrize(
    ("entry", "value", "fault"),
    [((0, 0), math.nan, "finite"), ((0, 1), 0.5, "symmetric"), ((1, 1), -1, "positive definite")],
)
def test_a_bad_matrix_is_named(entry, value, fault):
    matrices = eye(2).repeat(3, 1, 1)
    matrices[2][entry] = value
    with pytest.raises(ValueError, match=f"covariance must be {fault}, but class 2 is not"):
        checks.checked_cholesky("covariance", matrices, "class")


def test_near_singularity_is_judged_whatever_the_units():
    units = torch.tensor([1e-8, 1.0, 1e8], dtype=DOUBLE)
    sound = random_covariance(3)
    factor = checks.checked_cholesky("covariance", sound * units.outer(units), least=1e-6)
    close(factor / units[:, None], torch.linalg.cholesky(sound))
    flat = (1 + 1e-9 * eye(3)) * units.outer(units)
    with pytest.raises(ValueError, match="positive definite.*Add shrinkage"):
        checks.checked_cholesky("covariance", flat, least=1e-6)


def test_the_limit_on_memory_comes_from_the_environment(monkeypatch):
    monkeypatch.setenv("TORCH_OPTLIK_MAX_BYTES", "1e3")
    checks.check_memory("This", 1000)
    with pytest.raises(MemoryError, match="This would need 1,001 bytes.*limit of 1,000"):
        checks.check_memory("This", 1001)
    monkeypatch.setenv("TORCH_OPTLIK_MAX_BYTES", "8 GB")
    with pytest.raises(ValueError, match="must be a number of bytes; got '8 GB'"):
        checks.check_memory("This", 1)


@pytest.mark.parametrize(
    ("values", "text"),
    [([0.5] * 9, "0.5"), ([1, 0.12345], "[1, 0.123]"), ([3, 1, 2, 6, 5, 4], "1 to 6")],
)
def test_a_summary_of_values_stays_short(values, text):
    assert summary(torch.tensor(values)) == text
