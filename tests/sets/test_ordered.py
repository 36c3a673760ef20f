"""Sets whose rows follow each other in time."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy.fft import dct
from sklearn.covariance import oas
from torch.autograd import gradcheck

from torch_optlik import SetQDA
from torch_optlik._sets.reduction import ReducedSets
from torch_optlik._sets.terms import BAND_TERMS, WAVEFORM_TERMS

from ..helpers import close, every_covariance_type, eye, randn, random_covariance
from .data import weights_in, windows
from .test_qda import varied

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(("size", "zoom"), [(17, 0), (50, 0), (131, 0), (50, 1), (131, 3)])
def test_the_features_are_those_of_each_sets_own_cosine_transform(size, zoom):
    xs = 5 + 30 * randn(1, 140, 3) @ random_covariance(3)
    sets = ReducedSets.of(xs, torch.arange(140)[None] < size, ordered=True).in_bands(zoom)
    cosines = dct(xs[0, :size].numpy(), axis=0, norm="ortho")[1:]
    waveform = WAVEFORM_TERMS[1].features(sets, 2 * eye(3))
    close(waveform[0], cosines[:15].flatten() / math.sqrt(size) / 2)
    found = BAND_TERMS[0].features(sets, 1e-3 * eye(3).expand(4, 3, 3)).view(4, 6)
    ends = np.arange(1, 5) * (size - 1) // (4 * 2**zoom)
    for k, band in enumerate(np.split(cosines, ends)[:4]):
        values, axes = np.linalg.eigh(1e6 * oas(band, assume_centered=True)[0])
        close(found[k, :3], axes**2 @ np.log(values), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("differ_in", "terms"),
    [("frequency", "bands"), ("waveform", "waveform"), ("covariance", ("head", "tangent"))],
)
def test_it_finds_how_the_classes_differ(differ_in, terms):
    xs, y = windows(differ_in, 500)
    model = SetQDA.from_data(xs[:200], y[:200], ordered=True)
    found = model.evaluate(xs[200:], y[200:])
    assert found.accuracy > 0.97 and found.log_loss < 0.1
    weights = weights_in(model.report)
    assert sum(w for k, w in weights.items() if k.startswith(terms)) > 0.85 * sum(weights.values())
    if differ_in != "covariance":
        assert SetQDA.from_data(xs[:200], y[:200]).evaluate(xs[200:], y[200:]).log_loss > 0.6


@pytest.mark.slow
@every_covariance_type
def test_windows_may_differ_in_length_and_padding_does_not_matter(covariance_type):
    xs, y = windows("frequency", 300, size=120)
    sets = [rows[: 50 + k % 70] for k, rows in enumerate(xs)]
    model = SetQDA.from_data(sets[:150], y[:150], ordered=True, covariance_type=covariance_type)
    assert model.evaluate(sets[150:], y[150:]).accuracy > 0.97
    model = varied(3, 2, ordered=True, covariance_type=covariance_type)
    sets = [randn(size, 3) for size in (1, 2, 5, 16, 17, 70)]
    alone = torch.stack([model.predict_proba(rows) for rows in sets] + [model.priors])
    close(model.predict_proba([*sets, sets[0][:0]]), alone)


@pytest.mark.parametrize("size", [1, 3, 12])
@pytest.mark.usefixtures("brief_training")
def test_terms_that_the_windows_are_too_short_for_are_skipped(size):
    y = torch.arange(80) % 2
    xs = torch.randn(80, size, 3) + 3 * y[:, None, None]
    model = SetQDA.from_data(xs, y, ordered=True)
    assert model.evaluate(xs, y).accuracy > 0.95
    assert str(model.report).count("too short") == (3 if size == 12 else 4)


@pytest.mark.slow
def test_single_standardised_channels_show_their_waveform():
    xs, y = windows("waveform", 400, size=128, n=1)
    xs = (xs - xs.mean(1, keepdim=True)) / xs.std(1, keepdim=True)
    model = SetQDA.from_data(xs[:200], y[:200], ordered=True)
    assert model.evaluate(xs[200:], y[200:]).accuracy > 0.95


@pytest.mark.usefixtures("brief_training")
def test_windows_of_another_length_get_a_warning_if_the_waveform_counts():
    xs, y = windows("waveform", 100)
    model = SetQDA.from_data([xs[0, :9], *xs[1:]], y, ordered=True)  # one was cut short
    longer, mask = torch.randn(3, 80, 3), torch.arange(80) < torch.tensor([[64], [65], [0]])
    for each in model, model.freeze(), SetQDA.from_state_dict(model.state_dict()):
        with pytest.warns(UserWarning, match="has 80 rows.*fitted on sets of 64 rows"):
            each(longer)
        with pytest.warns(UserWarning, match="has 50 rows.*fitted on sets of 64 rows"):
            each.familiarity([xs[0], xs[1, :50]])
        assert each(longer, mask).isfinite().all()  # Padding, one more row or none get no warning.


@pytest.mark.usefixtures("brief_training")
def test_a_fit_on_windows_of_many_lengths_bears_a_little_more():
    xs, y = windows("waveform", 100, size=100)
    sets = [rows[: 60 + 10 * (k % 5)] for k, rows in enumerate(xs)]
    model = SetQDA.from_data(sets, y, ordered=True)
    assert model.predict([torch.randn(50, 3), torch.randn(120, 3)]).shape == (2,)
    with pytest.warns(UserWarning, match="has 150 rows.*of 60 to 100 rows"):
        model.predict(torch.randn(150, 3))


@pytest.mark.usefixtures("brief_training")
def test_any_length_serves_in_silence_if_only_the_spectrum_counts():
    model = SetQDA.from_data(*windows("frequency", 100), ordered=True)
    for size in 50, 200:
        assert model.evaluate(*windows("frequency", 100, size)).accuracy > 0.95


def test_a_mask_with_a_gap_is_refused():
    (xs, y), model = windows("frequency", 80), SetQDA(3, 2, ordered=True)
    mask = torch.ones(80, 64, dtype=torch.bool)
    mask[70, 0] = False
    for sets in xs, list(xs):
        with pytest.raises(ValueError, match="mask of set 70 has a gap"):
            model.fit(sets, y, mask=mask)
        with pytest.raises(ValueError, match="mask of set 70 has a gap"):
            model.predict(sets, mask)
    assert model(xs[:0]).shape == (0, 2)


@pytest.mark.parametrize("covariance_type", ["full", "diag"])
def test_gradients(covariance_type):
    model, xs = varied(2, 2, ordered=True, covariance_type=covariance_type), randn(3, 35, 2)
    model._floor.fill_(0.01), model._scaling_log_limits.fill_(-0.1)
    mask = torch.arange(35) < torch.tensor([[35], [20], [3]])
    assert gradcheck(lambda xs: model(xs, mask), xs.requires_grad_(), fast_mode=True)
    model(xs, mask)[:, 0].sum().backward()
    assert all(parameter.grad.any() for parameter in model.parameters())


@pytest.mark.usefixtures("brief_training")
def test_a_term_without_weight_can_still_be_trained():
    model = SetQDA.from_data(*windows("waveform", 100), ordered=True)
    assert weights_in(model.report)["bands_16"] == 0
    xs, y = windows("frequency", 100)
    torch.nn.functional.cross_entropy(model(xs), y).backward()
    assert all(layer.weight.grad.any() for layer in (model.tangent, *model._views.values()))


@pytest.mark.usefixtures("brief_training")
def test_it_saves_loads_and_resets():
    xs, y = windows("frequency", 60)
    model = SetQDA.from_data(xs, y, ordered=True)
    for opened in SetQDA.from_state_dict(model.state_dict()), pickle.loads(pickle.dumps(model)):
        close(opened(xs), model(xs), 0)
    with pytest.raises(ValueError, match="the checkpoint has ordered=True"):
        SetQDA(3, 2).load_state_dict(model.state_dict())
    model.reset_parameters()
    expected = model.head.set_log_prob(xs) / 64 - math.log(2)
    close(model(xs), expected, 1e-5)
    assert "ordered=True" in repr(model) and model.report is None
