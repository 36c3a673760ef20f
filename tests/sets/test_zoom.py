"""The part of the spectrum that the bands divide, which makes the sampling rate irrelevant."""

import math
import pickle
import warnings

import pytest
import torch
from torch.utils.data import DataLoader

from torch_optlik import SetQDA
from torch_optlik._reading.rows import Rows
from torch_optlik._sets.held_out import HeldOutSets

from ..helpers import close, eye, randn
from .data import rhythms

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("brief_training")]


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "share"), [(64, "0.5"), (400, "0.0312"), (1024, "0.0156")])
def test_two_rhythms_are_told_apart_at_any_rate_and_the_report_says_where(rate, share):
    xs, y = rhythms(400, rate)
    model = SetQDA.from_data(xs[:160], y[:160], ordered=True)
    assert model.evaluate(xs[160:], y[160:]).accuracy > 0.95
    assert f"spectrum up to {share} of the sampling rate" in str(model.report)


def test_a_difference_at_the_top_of_the_spectrum_keeps_all_of_it():
    y, xs = torch.arange(120) % 2, torch.randn(120, 512, 2)
    xs += y[:, None, None] * (2.8 * torch.arange(512)[:, None] + 7 * torch.rand(120, 1, 2)).sin()
    model = SetQDA.from_data(xs, y, ordered=True)
    assert str(model.report).count("spectrum up to 0.5 of") == 2


def test_on_long_windows_of_noise_the_search_finds_nothing_to_be_sure_of():
    xs, y = torch.randn(500, 800, 2), torch.arange(500) % 2
    model = SetQDA.from_data(xs[:100], y[:100], ordered=True)
    assert model.evaluate(xs[100:], y[100:]).log_loss < math.log(2) + 0.05


def test_bands_whose_zoom_was_searched_count_only_if_they_add_more_than_luck_would():
    targets = Rows.single(randn(120, 1), torch.arange(120) // 40, torch.ones(120).double())
    held_out = HeldOutSets(targets, None, torch.ones(3).double() / 3, as_they_come=False)
    right, is_easy = eye(3)[held_out.labels], torch.arange(120)[:, None] % 2 == 0
    tangent = 3 * right * is_easy

    def bands_count(hint, is_zoomed):
        """The bands see what the tangent term does, and a hint of the other sets' classes."""
        logits = {"tangent": tangent, "bands_4": tangent + hint * right * ~is_easy}
        return "bands_4" in held_out.term_weights(logits, is_zoomed)

    assert bands_count(0.02, is_zoomed=False) and not bands_count(0.02, is_zoomed=True)
    assert bands_count(0.3, is_zoomed=True)


def test_a_fit_sees_the_bands_that_the_model_computes_however_the_sets_are_batched():
    """Some sets are so short that they have next to no cosines at the chosen zoom."""
    xs, y = rhythms(160, 512)
    sets = [rows[: 10 if k % 9 == 0 else 512 - k] for k, rows in enumerate(xs)]
    validation = DataLoader(list(zip(sets[100:], y[100:], strict=True)), batch_size=1)
    model = SetQDA.from_data(sets[:100], y[:100], ordered=True, validation=validation)
    assert model._zooms.min() >= 3
    with warnings.catch_warnings(action="ignore"):  # of the short sets' waveform
        close(model.report.log_loss, model.evaluate(sets[100:], y[100:]).log_loss, 1e-4)


def test_the_zoom_is_saved_frozen_averaged_and_reset():
    xs, y = rhythms(100, 512)
    model = SetQDA.from_data(xs, y, ordered=True)
    averaged = {key: 0.1 * value + 0.9 * value for key, value in model.state_dict().items()}
    averaged["_zooms"] -= 1e-6
    frozen = SetQDA(2, 2, ordered=True).freeze()
    frozen.load_state_dict(model.freeze().state_dict())
    for other in SetQDA.from_state_dict(averaged), pickle.loads(pickle.dumps(model)), frozen:
        close(other(xs), model(xs), 1e-3)
    assert model._zooms.all()
    model.reset_parameters()
    assert not model._zooms.any()
