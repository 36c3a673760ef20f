"""The everyday faults of a recording, and of the way in which it is passed."""

import math

import pytest
import torch
from scipy.signal import butter, filtfilt
from torch import nn

from torch_optlik import SetQDA
from torch_optlik._sets.reduction import ReducedSets
from torch_optlik._sets.scaling import Standardisation

from ..helpers import close, every_covariance_type
from .data import signals, windows

pytestmark = pytest.mark.filterwarnings("error")


def accuracy(xs, y, **options):
    """Of the second half, after a fit on the first."""
    half = len(y) // 2
    return SetQDA.from_data(xs[:half], y[:half], **options).evaluate(xs[half:], y[half:]).accuracy


@pytest.fixture
def easy():
    return signals(360, 30, 6, effect=0.3)[:2]


@pytest.mark.slow
@pytest.mark.parametrize(
    "glitch", [(3, 4), (3, slice(None)), (slice(6), 4)], ids=["one cell", "one set", "six sets"]
)
@pytest.mark.usefixtures("brief_training")
def test_a_channel_that_is_dead_but_for_a_glitch_is_left_out(easy, glitch):
    xs, y = easy
    training = xs.clone()
    training[:, :, 2] = 0
    training[*glitch, 2] = 0.1
    model = SetQDA.from_data(training, y)
    close(model(xs), model(training), 0)
    assert "Left out channel 2," in str(model.report)
    assert model.class_balls().log_prob(xs[0, :, None]).min() > -1000


@pytest.mark.slow
@pytest.mark.usefixtures("brief_training")
def test_sparse_channels_are_used_however_small_their_share_of_the_sets():
    """Each set has an event in one of 30 channels, and the first 15 belong to the first class."""
    active = torch.arange(1200) % 30
    xs = torch.randn(1200, 6, 30) * torch.eye(30)[active, None]
    assert accuracy(xs, active // 15, covariance_type="diag") > 0.97


def test_a_channel_that_is_rare_in_every_class_but_not_in_all_together_is_used():
    y, xs = torch.arange(600) // 30, torch.randn(600, 5, 2)
    xs[..., 1] *= (torch.arange(600) % 30 == 0)[:, None]
    moments = ReducedSets.of(xs.double(), None, ordered=False).moments
    assert Standardisation.fit(moments, y, torch.float32).is_used.all()


@pytest.mark.slow
def test_a_channel_that_only_one_class_uses_at_times_is_kept():
    xs, y = torch.randn(400, 10, 2), torch.arange(400) % 4
    xs[..., 1] *= (active := (y == 3) & (torch.arange(400) % 3 == 0))[:, None]
    assert (SetQDA.from_data(xs, y).predict(xs[active]) == 3).all()


@pytest.mark.slow
@pytest.mark.parametrize("ordered", [False, True])
def test_a_stuck_channel_of_which_a_filter_left_only_rounding(ordered):
    xs, y = signals(360, 64, 6, effect=0.3)[:2]
    xs[:180, :, 2] = 4200
    filtered = filtfilt(*butter(4, [0.1, 0.5], "band"), xs.double().numpy(), axis=1)
    assert accuracy(torch.tensor(filtered.copy()), y, ordered=ordered) > 0.9


FAULTS = {
    "shared noise": lambda xs: xs + 100 * torch.randn(*xs.shape[:2], 1),
    "two sources": lambda xs: (
        xs + 100 * torch.randn(*xs.shape[:2], 2) @ torch.randn(2, xs.shape[2])
    ),
    "offsets": lambda xs: xs + 2000 * torch.randn(len(xs), 1, xs.shape[2]),
    "gravity": lambda xs: xs + 300 * torch.randn(len(xs), 1, 1) * (torch.arange(xs.shape[2]) < 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_noise_and_offsets_far_above_the_signal(easy, fault):
    assert accuracy(FAULTS[fault](easy[0]), easy[1]) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["shared noise", "offsets"])
def test_they_do_not_hide_a_spectrum_either(fault):
    xs, y = windows("frequency", 240, n=4)
    assert accuracy(FAULTS[fault](xs), y, ordered=True) > 0.95


@pytest.mark.slow
def test_loud_artefacts_in_a_seventh_of_the_training_sets_do_little_harm_and_are_named():
    xs, y, _ = signals(640, 64, 8, effect=0.07)
    clean = accuracy(xs, y)
    xs[7:320:7] *= 1000
    with pytest.warns(UserWarning, match=r"set 7 spreads \d+ times as far.* 45 of 320 sets"):
        assert accuracy(xs, y) > clean - 0.07


@pytest.mark.slow
def test_loud_sets_keep_the_ratios_of_their_channels():
    y, gains = torch.arange(480) % 2, torch.where(torch.rand(480, 1, 1) < 0.3, 20, 1)
    xs = torch.randn(480, 30, 4) * gains * (1 + torch.eye(4)[y, None])
    assert accuracy(xs, y) > 0.97


@pytest.mark.slow
@pytest.mark.parametrize(("loud", "least"), [([1000] * 4, 0.95), ([1000, 1, 1, 1], 0.82)])
def test_loud_classes_do_not_merge_the_quiet_ones(loud, least):
    """Merged, they would leave 75%. In one channel, all four classes lie along a single line."""
    y, quiet = torch.arange(400) % 4, [[1, 1, 1, 1], [2.5, 1, 1, 1]]
    sizes = torch.tensor([*quiet, loud, [3 * size for size in loud]])
    assert accuracy(torch.randn(400, 30, 4) * sizes[y, None], y) > least


@pytest.mark.slow
def test_fill_values_in_an_eighth_of_the_training_sets(easy):
    easy[0][:22, 5] = -99999
    with pytest.warns(UserWarning, match="fill values"):
        assert accuracy(*easy) > 0.9


@pytest.mark.slow
@every_covariance_type
@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.usefixtures("brief_training")
def test_no_window_gets_a_certain_wrong_answer(easy, covariance_type, ordered):
    model = SetQDA.from_data(*easy, covariance_type=covariance_type, ordered=ordered)
    gains = 10 ** (60 * torch.rand(360, 1, 6) - 30)
    for xs in easy[0] * gains, easy[0] + gains, 0 * easy[0]:
        assert model(xs).log_softmax(1).min() > -20


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.usefixtures("brief_training")
def test_the_class_balls_are_in_the_units_of_the_data(easy, fault):
    xs = FAULTS[fault](easy[0].double()) * torch.logspace(-6, 6, 6) + 1e3
    model, seen = SetQDA.from_data(xs, easy[1], dtype=torch.float64), []
    model.head.register_forward_hook(lambda *call: seen.append(call[2]))
    model(xs)
    scores = model.class_balls().set_log_prob(xs[:, None]) / 30
    errors = (scores.diff() - seen[0].diff()).abs().amax(1)
    assert errors.quantile(0.9) < 1e-5  # a few sets are beyond the limits


def test_swapped_axes_are_named_as_the_likely_cause(monkeypatch):
    xs, y = torch.randn(120, 4, 100), torch.arange(120) % 2
    monkeypatch.setattr("torch_optlik._sets.gathering._LONG_FIT", 1e8)
    with pytest.raises(UserWarning, match="4 rows and 100 channels will be slow.*not swapped"):
        SetQDA.from_data(xs, y)
    monkeypatch.setenv("TORCH_OPTLIK_MAX_BYTES", "1e6")
    with pytest.raises(MemoryError, match="4 rows and 100 channels.*not swapped"):
        SetQDA.from_data(xs, y)


def padded_sets():
    y, mask = torch.arange(40) % 2, torch.arange(40) < torch.randint(12, 41, (40, 1))
    return torch.randn(40, 40, 3).masked_fill(~mask[..., None], math.nan), y, mask


def test_a_mask_must_be_for_the_rows_that_a_backbone_returns():
    (xs, y, mask), model = padded_sets(), SetQDA(3, 2)
    for sets in xs, list(xs):
        with pytest.raises(ValueError, match="mask must"):
            model.evaluate(sets, y, mask=mask, backbone=lambda x: x[:, ::4])
        found = model.evaluate(sets, y, mask=mask[:, ::4], backbone=lambda x: x[:, ::4])
        close(found, model.evaluate(xs[:, ::4], y, mask=mask[:, ::4]), 1e-6)


class Masking(nn.Module):
    def forward(self, input, mask):
        return input * mask.sum(1)[:, None, None]


@pytest.mark.parametrize(
    "wrap", [lambda body: torch.compile(body, backend="eager"), nn.DataParallel]
)
def test_a_wrapped_backbone_gets_the_mask_if_it_would_unwrapped(wrap):
    (xs, y, mask), model = padded_sets(), SetQDA(3, 2)
    batches = [{"input": xs, "labels": y, "mask": mask}]
    for body in nn.Sequential(nn.Linear(3, 3)), Masking():
        close(*(model.evaluate(batches, mask="mask", backbone=b) for b in (body, wrap(body))), 1e-6)
