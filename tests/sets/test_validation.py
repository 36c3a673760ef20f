"""Validation sets: their masks, and the ways in which they can be unlike the training sets."""

import pytest
import torch

from torch_optlik import SetQDA

from ..helpers import close
from .data import signals

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("brief_training")]


@pytest.fixture
def padded():
    """Sets of unequal lengths that are padded with zeros, their labels and their mask."""
    xs, y, _ = signals(60)
    mask = torch.arange(12) < torch.randint(6, 13, (60, 1))
    return (xs + 3) * mask[..., None], y, mask


def test_a_mask_or_a_list_or_three_batches_give_the_same_model(padded):
    xs, y, mask = padded
    sets = [rows[counts] for rows, counts in zip(xs, mask, strict=True)]
    expected = SetQDA.from_data(xs[:30], y[:30], mask=mask[:30], validation=(sets[30:], y[30:]))
    triple = xs[30:], y[30:], mask[30:]
    three_batches = list(zip(*(part.split(10) for part in triple), strict=True))
    for model in (
        SetQDA.from_data(sets[:30], y[:30], validation=triple),
        SetQDA.from_data([(xs[:30], y[:30], mask[:30])], mask=2, validation=triple),
        SetQDA.from_data([(xs[:30], y[:30], mask[:30])], mask=2, validation=three_batches),
    ):
        close(model(xs, mask), expected(xs, mask), 1e-4)
    with pytest.raises(ValueError, match="mask must have one entry for each of 30 sets; got 60"):
        SetQDA.from_data(sets[:30], y[:30], validation=(xs[30:], y[30:], mask))


@pytest.mark.parametrize("noise", [0, 1], ids=["zeros", "any values"])
def test_padding_without_its_mask_gets_a_warning(padded, noise):
    xs, y, mask = padded
    xs = xs + noise * torch.randn_like(xs)
    for validation in (xs[30:], y[30:]), [(xs[30:], y[30:])]:
        with pytest.warns(UserWarning, match=r"validation=\(xs, y, mask\)"):
            SetQDA.from_data(xs[:30], y[:30], mask=mask[:30], validation=validation)


def test_sets_of_full_length_need_no_mask(padded):
    xs, y, mask = padded
    model = SetQDA.from_data(xs[:30], y[:30], mask=mask[:30], validation=(xs[30:, :6], y[30:]))
    close(model.report.log_loss, model.evaluate(xs[30:, :6], y[30:]).log_loss, 1e-4)


@pytest.mark.parametrize(
    "change",
    [
        lambda xs: 1e3 * xs,
        lambda xs: xs / 10,
        lambda xs: xs + 273,
        lambda xs: xs * torch.tensor([1, 1, 1, 1e3]),
    ],
    ids=["large units", "small units", "an offset", "one channel"],
)
def test_other_units_get_a_warning(change):
    xs, y, _ = signals(60)
    with pytest.warns(UserWarning, match="validation sets are grossly unlike"):
        SetQDA.from_data(xs[:30], y[:30], validation=(change(xs[30:]), y[30:]))


def test_a_louder_session_of_mostly_the_loud_class_gets_no_warning():
    y = torch.tensor([0, 0, 1] * 10 + [0, 1, 1, 1, 1] * 6)
    xs = torch.randn(60, 12, 3) * (1 + 30 * y[:, None, None]) * torch.tensor([1, 1, 0])
    model = SetQDA.from_data(xs[:30], y[:30], validation=(2 * xs[30:], y[30:]))
    assert model.report.accuracy > 0.9
