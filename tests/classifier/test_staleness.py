"""Which edits after a fit are noticed, and by which scores."""

import copy
import pickle
import warnings

import pytest
import torch

from torch_optlik import FlexibleQDA

from ..helpers import DOUBLE, FIXTURES, blobs, close, every_structure

SCORES = "familiarity", "log_density"


def scores_that_warn(model, x):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for score in SCORES:
            getattr(model, score)(x[:2])
    return {str(warning.message).split(":")[0] for warning in caught}


def reopened(model):
    saved = FlexibleQDA.from_state_dict(model.state_dict()), pickle.loads(pickle.dumps(model))
    return model, model.freeze(), *saved


@pytest.mark.slow
@every_structure
def test_a_small_edit_of_any_one_entry_of_the_gaussians_is_noticed(covariance_type):
    x, y = blobs([12] * 70, 6)
    fitted = FlexibleQDA(6, 70, covariance_type=covariance_type, pooling=0.5, rank=2).fit(x, y)
    assert not scores_that_warn(fitted, x)
    for name, parameter in fitted.head.named_parameters():
        for index in torch.randint(parameter.numel(), (20,)):
            model = copy.deepcopy(fitted)
            getattr(model.head, name).data.view(-1)[index] += 1e-3 * parameter.abs().max().item()
            assert scores_that_warn(model, x) == set(SCORES), (name, index)
    assert all(scores_that_warn(form, x) == set(SCORES) for form in reopened(model))


def test_transform_follows_an_edit_of_each_mean_and_a_swap_of_two():
    x, y = blobs([10] * 70, 8, dtype=DOUBLE)
    fitted = FlexibleQDA(8, 70, covariance_type="tied", dtype=DOUBLE).fit(x, y)
    for c in range(70):
        model = copy.deepcopy(fitted)
        model.head.loc.data[c] += 1
        close(model.transform(model.head.loc).mean(0), torch.zeros(8))
    fitted.head.loc.data[[2, 4]] = fitted.head.loc.data[[4, 2]]
    assert scores_that_warn(fitted, x) == set(SCORES)


def test_a_column_in_small_units_is_watched_too():
    x, y = blobs([10] * 70, 5)
    model = FlexibleQDA(5, 70, covariance_type="diag").fit(x * torch.logspace(-8, 8, 5), y)
    model.head.loc.data[33, 0] += 1e-9
    assert scores_that_warn(model, x) == set(SCORES)


@pytest.mark.parametrize(
    ("name", "affected"),
    [("linear.weight", {"familiarity"}), ("linear.bias", {"familiarity"})]
    + [("kernel.linear.weight", set())],
)
def test_a_further_term_spoils_only_the_scores_that_use_it(name, affected):
    x, y = blobs([40] * 3, 5)
    model = FlexibleQDA.from_data(x, y, linear=True, kernel=True)
    before = model.transform(x)
    model.get_parameter(name).data[1] += 0.1
    for form in reopened(model):
        assert scores_that_warn(form, x) == affected
        close(form.transform(x), before, 0)


@pytest.mark.slow
@every_structure
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, DOUBLE])
def test_casts_and_averages_are_no_edits_and_hide_none(covariance_type, dtype):
    x, y = blobs([15] * 20, 40)
    model = FlexibleQDA.from_data(x, y, covariance_type=covariance_type, linear=True)
    mean = {key: (value + value + value) / 3 for key, value in model.state_dict().items()}
    for form in FlexibleQDA.from_state_dict(mean), model.to(dtype), copy.deepcopy(model).float():
        assert not scores_that_warn(form, x)
        form = copy.deepcopy(form)
        form.head.loc.data[7, 1:] += 0.5 * form.head.loc.std().item()
        assert scores_that_warn(form, x) == set(SCORES)


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
@pytest.mark.parametrize("version", [2, 3])
def test_older_formats_gain_the_checksums_and_keep_what_they_knew(version):
    saved = torch.load(FIXTURES / f"format_{version}.pt", weights_only=False)
    x, state = saved["x"], saved["state"]
    for model in saved["model"], FlexibleQDA.from_state_dict(state):
        assert not scores_that_warn(model, x)
        close(model._mark[:, -1], torch.full((len(model._mark),), 1 / 3), 1e-6)
    trained = FlexibleQDA.from_state_dict(state | {"head.loc": state["head.loc"] + 0.01})
    assert all(scores_that_warn(form, x) == set(SCORES) for form in reopened(trained))
