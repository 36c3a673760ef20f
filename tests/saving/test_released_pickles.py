"""Objects pickled by releases. Never regenerate them: they stand for what users have stored."""

import joblib
import pandas as pd
import pytest
import torch

from torch_optlik import ClassStatistics, FlexibleQDA, KLHead, LogOddsHead, SetQDA

from ..helpers import DOUBLE, FIXTURES, PAPER_RULE, close, every_covariance_type


@pytest.fixture
def saved():
    return torch.load(FIXTURES / "format_1_models.pt", weights_only=False)


def test_whole_models_score_as_they_did(saved):
    for name, model in saved["models"].items():
        close(model(saved["x"]), saved["logits"][name], 1e-5)


def test_a_model_keeps_its_given_settings_for_the_next_fit(saved):
    model = saved["models"]["given"].fit([(saved["x"][:40], saved["y"][:40])])
    close(model.radius, [0.1, 0.2, 0.3], 1e-7)
    close(model.priors, [1 / 6, 2 / 6, 3 / 6], 1e-7)
    assert model.temperature == 2 and model.shrinkage == 0


def test_training_resumes_with_the_stored_optimiser(saved):
    network, optimiser = saved["models"]["network"], saved["optimiser"]
    torch.optim.Adam(network.parameters()).load_state_dict(optimiser.state_dict())
    before = network[1].head.loc.clone()
    torch.nn.functional.cross_entropy(network(saved["x"]), saved["y"]).backward()
    optimiser.step()
    assert not network[1].head.loc.equal(before)


def test_results_and_the_ball_open(saved):
    assert saved["ball"].radius == 0.5 and saved["descent"].converged
    assert 0 < saved["evaluation"].accuracy <= 1 and saved["constants"].step_size > 0


@every_covariance_type
def test_statistics_of_more_rows_than_they_kept(covariance_type):
    saved = torch.load(FIXTURES / "format_1_statistics.pt", weights_only=False)
    x, y, old = saved["x"], saved["y"], saved["statistics"][covariance_type]
    new = ClassStatistics(2, 3, covariance_type=covariance_type).update(x, y)
    for stats in old, new:
        stats.update(x[:50] + 1, y[:50])
    for name in "counts", "means", "scatter":
        close(getattr(old, name), getattr(new, name))
    model = FlexibleQDA(2, 3, covariance_type=covariance_type, dtype=DOUBLE, **PAPER_RULE)
    # A tied fit takes Ledoit-Wolf's intensity from the kept rows, and those differ.
    tolerance = 1e-3 if covariance_type == "tied" else 1e-9
    close(model.fit(old).head.covariance, model.fit(new).head.covariance, tolerance)


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_the_estimator_predicts_and_goes_on_learning():
    saved = joblib.load(FIXTURES / "format_1_estimator.joblib")
    frame, estimator = pd.DataFrame(saved["x"], columns=["a", "b"]), saved["estimator"]
    close(estimator.predict_proba(frame), saved["proba"])
    close(estimator.means_, estimator.statistics_.means)
    assert estimator.partial_fit(frame, saved["y"]).statistics_.counts.tolist() == [40] * 3
    assert estimator.get_params()["covariance_type"] == "full"


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
@pytest.mark.parametrize("version", [2, 3, 4])
def test_everything_of_the_later_formats(version):
    saved = torch.load(FIXTURES / f"format_{version}.pt", weights_only=False)
    x, y = saved["x"], saved["y"]
    for model in saved["model"], saved["frozen"], FlexibleQDA.from_state_dict(saved["state"]):
        close(model(x), saved["logits"], 1e-4)
        close(model.familiarity(x), saved["familiarity"], 1e-4)
        close(model.transform(x), saved["coordinates"], 1e-4)
    close(saved["frozen_diag"](x), saved["diag_logits"], 1e-4)
    close(saved["estimator"].predict_proba(x.numpy()), saved["proba"])
    assert saved["estimator"].kernel_ == saved["estimator"].kernel == (version >= 3)
    for stats in saved["statistics"], ClassStatistics.from_state_dict(saved["statistics_state"]):
        close(stats.scatter, ClassStatistics(3, 3).update(x, y).scatter)


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_the_models_that_came_with_format_4():
    saved = torch.load(FIXTURES / "format_4.pt", weights_only=False)
    for model in saved["sets"], SetQDA.from_state_dict(saved["sets_state"]):
        close(model(saved["xs"]), saved["set_logits"], 1e-4)
        close(model.freeze()(saved["xs"]), saved["set_logits"], 1e-4)
        with pytest.warns(UserWarning, match="SetQDA in format 4.*Fit it again"):
            model.familiarity(saved["xs"])
    assert saved["set_estimator"].get_params()["ordered"] is False
    close(saved["set_estimator"].predict_proba(saved["xs"].mT.numpy()), saved["set_proba"])
    (loaded := LogOddsHead(3, 2, rank=2)).load_state_dict(saved["log_odds_state"])
    for model in saved["log_odds"], saved["frozen_log_odds"], loaded:
        close(model(saved["x"]), saved["odds"], 1e-4)
    assert saved["statistics"].wild_rows == saved["estimator"].wild_rows == "keep"


def test_a_narrow_head_that_was_trained_without_a_brake_keeps_its_scale():
    saved = torch.load(FIXTURES / "format_4_narrow.pt", weights_only=False)
    whole, in_parts = KLHead(8, 2), KLHead(8, 2)
    whole.load_state_dict(saved["state"])
    with pytest.warns(UserWarning, match="0.4.0.*_pace"):
        in_parts.load_state_dict(dict(saved["model"].named_parameters()), strict=False)
    in_parts.load_state_dict({"_pace": torch.tensor(8**-0.5)}, strict=False)
    for model in saved["model"], whole, in_parts:
        close(model(saved["x"]), saved["logits"], 1e-4)


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_the_models_that_came_with_format_5():
    saved = torch.load(FIXTURES / "format_5.pt", weights_only=False)
    for model in saved["sets"], saved["frozen_sets"], SetQDA.from_state_dict(saved["sets_state"]):
        close(model(saved["xs"]), saved["set_logits"], 1e-4)
        close(model.familiarity(saved["xs"]), saved["set_familiarity"], 1e-3)
    close(saved["set_estimator"].predict_proba(saved["xs"].mT.numpy()), saved["set_proba"])


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
@pytest.mark.parametrize("version", [2, 3, 4])
def test_the_state_of_an_old_frozen_model_loads_into_a_new_one(version):
    saved = torch.load(FIXTURES / f"format_{version}.pt", weights_only=False)
    frozen = FlexibleQDA(**saved["model"]._options()).freeze()
    frozen.load_state_dict(saved["frozen"].state_dict())
    close(frozen(saved["x"]), saved["logits"], 1e-4)
