"""From what users pass to tensors."""

import math

import numpy as np
import pandas as pd
import pytest
import torch

from torch_optlik._support import inputs

from ..helpers import close

VALUES = np.array([[0.1, 0.2], [0.3, 0.4]])


@pytest.mark.parametrize(
    "given",
    [
        VALUES.tolist(),
        VALUES.astype(">f8"),
        VALUES.astype(object),
        VALUES[::-1].copy()[::-1],
        np.ma.masked_invalid(VALUES),
        pd.DataFrame(VALUES).astype({0: "Float64"}),
        list(torch.tensor(VALUES)),
    ],
    ids=["list", "big-endian", "objects", "reversed", "nothing masked", "nullable", "tensors"],
)
def test_an_array_of_any_kind_keeps_every_digit(given):
    close(inputs.as_tensor("x", given), VALUES, 0)


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ([[1, 2], [3]], TypeError, "ragged rows"),
        (["a", "b"], TypeError, "array of numbers"),
        (np.array([1j]), TypeError, "real and dense"),
        (np.ma.masked_less(VALUES, 0.15), ValueError, "masked array"),
    ],
)
def test_what_is_no_array_of_real_numbers_is_refused(given, error, message):
    with pytest.raises(error, match=message):
        inputs.as_tensor("x", given)


@pytest.mark.parametrize("bad", [-1, 0.5, 3, math.nan])
def test_a_bad_label_is_named_with_its_row(bad):
    assert inputs.as_labels([[0.0], [2.0]], 2, 3).tolist() == [0, 2]
    with pytest.raises(ValueError, match="from 0 to 2; got .* in row 11"):
        inputs.as_labels([0, bad], 2, 3, first=10)


def test_weights_may_be_one_number_or_none():
    assert inputs.as_weights(None, 2).tolist() == [1, 1]
    assert inputs.as_weights(0.1, 2).tolist() == [0.1, 0.1]
    with pytest.raises(ValueError, match="not negative; got -1 in row 1"):
        inputs.as_weights([0, -1], 2)


@pytest.mark.parametrize("bad", [math.nan, -math.inf, 1e70])
def test_a_value_that_a_fit_cannot_sum_is_named_with_its_place(bad):
    assert inputs.as_batch([[0, 9e69]], [0], None, 2, 1)[0][0, 1] == 9e69
    with pytest.raises(ValueError, match="in row 0, column 1"):
        inputs.as_batch([[0, bad]], [0], None, 2, 1)


def test_priors_go_by_label_and_sum_to_one():
    for labels in [1, 1, 1, 0], [True, True, True, False]:
        close(inputs.as_priors(pd.Series(labels).value_counts(), 2), [0.25, 0.75])
    for bad in [0, 0], [-1, 2], [1, 2, 3]:
        with pytest.raises(ValueError, match="priors must"):
            inputs.as_priors(bad, 2)
