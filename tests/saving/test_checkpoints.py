import pickle
import re
import warnings

import pytest
import torch
from safetensors.torch import load_file, save_file

from torch_optlik import ClassStatistics, FisherRaoHead, FlexibleQDA, KLHead, SetQDA

from ..helpers import (
    FIXTURES,
    assert_same_state,
    blobs,
    close,
    every_covariance_type,
    every_structure,
    snapshot,
)


@every_structure
@pytest.mark.parametrize(
    ("save", "load"),
    [(torch.save, lambda path: torch.load(path, weights_only=True)), (save_file, load_file)],
    ids=["torch", "safetensors"],
)
def test_a_round_trip(covariance_type, save, load, tmp_path):
    x, y = blobs([30, 20], 3)
    stats = ClassStatistics(3, 2, covariance_type=covariance_type).update(x, y)
    model, new = (FlexibleQDA(3, 2, covariance_type=covariance_type) for _ in range(2))
    save(torch.nn.Sequential(model.fit(stats)).state_dict(), tmp_path / "model")
    save(stats.state_dict(), tmp_path / "stats")
    torch.nn.Sequential(new).load_state_dict(load(tmp_path / "model"), strict=True)
    assert new(x).equal(model(x)) and new.shrinkage_target == model.shrinkage_target
    assert_same_state(ClassStatistics.from_state_dict(load(tmp_path / "stats")), snapshot(stats))
    fresh = FlexibleQDA(3, 2, covariance_type=covariance_type).state_dict()
    assert all(v.shape == fresh[k].shape for k, v in model.state_dict().items())  # no rows


@pytest.mark.parametrize(
    "other",
    [{"divergence": "kl"}, {"ambiguity": "mean"}, {"covariance_type": "tied"}, {"n_classes": 4}],
)
def test_another_option_is_named_and_nothing_is_loaded(other):
    saved = FlexibleQDA(3, 2).fit([blobs([20, 9], 3)]).state_dict()
    model = FlexibleQDA(**{"in_features": 3, "n_classes": 2} | other)
    before = snapshot(model)
    with pytest.raises(ValueError, match=f"the checkpoint has {next(iter(other))}="):
        model.load_state_dict(saved, strict=False)
    assert_same_state(model, before)


def test_heads_check_the_divergence_and_the_version_but_not_learn_radius():
    learnt, fixed = KLHead(3, 2, learn_radius=True), KLHead(3, 2)
    learnt.log_radius_gain.data += 1
    fixed.load_state_dict(state := learnt.state_dict())
    assert fixed.radius.equal(learnt.radius)
    with pytest.raises(ValueError, match="divergence='kl'"):
        FisherRaoHead(3, 2).load_state_dict(state)
    state["_header"][0] = 7
    with pytest.raises(ValueError, match="format version 7"):
        fixed.load_state_dict(state)


@every_covariance_type
def test_format_1_still_opens(covariance_type):
    """Never regenerate these files: they stand for what users have stored."""
    saved = torch.load(FIXTURES / f"format_1_{covariance_type}.pt", weights_only=True)
    model = FlexibleQDA(2, 3, **saved["options"])
    model.load_state_dict(saved["model"])
    for opened in model, FlexibleQDA.from_state_dict(saved["model"]):
        close(opened(saved["x"]), saved["logits"], 1e-5)
    stats = ClassStatistics.from_state_dict(saved["statistics"]).update(saved["x"], saved["y"])
    twice = ClassStatistics(2, 3, covariance_type=covariance_type)
    twice.update(saved["x"].repeat(2, 1), saved["y"].repeat(2))
    for estimator in "auto", "ledoit_wolf":
        model = FlexibleQDA(2, 3, covariance_estimator=estimator, **saved["options"])
        close(model.fit(stats)(saved["x"]), model.fit(twice)(saved["x"]), 1e-4)


@every_structure
@pytest.mark.parametrize(
    "change",
    [
        lambda value: value,
        lambda value: value.bfloat16(),
        lambda value: value.clone().copy_(0.9 * value + (1 - 0.9) * value),
        lambda value: (value + value + value) / 3,
    ],
    ids=["plain", "bfloat16", "moving average", "mean"],
)
def test_a_state_alone_gives_the_model_after_a_cast_or_an_average(covariance_type, change):
    options = {"divergence": "kl", "ambiguity": "joint", "covariance_type": covariance_type}
    model, x = FlexibleQDA(3, 397, rank=2, **options), torch.randn(4, 3)
    state = {key: change(value) for key, value in model.state_dict().items()}
    model.load_state_dict(state)
    close(FlexibleQDA.from_state_dict(state)(x), model(x), 1e-6)


def test_accelerate_loads_a_checkpoint(tmp_path):
    from accelerate import load_checkpoint_and_dispatch

    model, x = FlexibleQDA(3, 2, covariance_type="lowrank"), torch.randn(4, 3)
    save_file(model.state_dict(), path := str(tmp_path / "m.safetensors"), {"format": "pt"})
    new = FlexibleQDA(3, 2, covariance_type="lowrank")
    close(load_checkpoint_and_dispatch(new, path, device_map={"": "cpu"})(x), model(x), 0)


def test_keys_filtered_by_shape_load_the_body_and_leave_the_head_fresh():
    old, new = (
        torch.nn.Sequential(torch.nn.Linear(3, 3), FlexibleQDA(3, c, covariance_type="tied"))
        for c in (2, 5)
    )
    old[1].fit([blobs([20, 20], 3)])
    fresh, shapes = snapshot(new[1]), {k: v.shape for k, v in new.state_dict().items()}
    new.load_state_dict({k: v for k, v in old.state_dict().items() if v.shape == shapes[k]}, False)
    assert new[0].weight.equal(old[0].weight)
    assert_same_state(new[1], fresh)


def test_another_rank_and_a_foreign_state_are_named():
    state = FlexibleQDA(3, 2, covariance_type="lowrank", rank=2).state_dict()
    with pytest.raises(ValueError, match="rank=2, but rank=8"):
        FlexibleQDA(3, 2, covariance_type="lowrank").load_state_dict(state)
    with pytest.raises(ValueError, match="of a frozen model"):
        FlexibleQDA.from_state_dict(FlexibleQDA(3, 2).freeze().state_dict())
    with pytest.raises(ValueError, match="remove the prefix"):
        FlexibleQDA.from_state_dict({f"top.{key}": value for key, value in state.items()})


def test_the_modules_that_a_pickle_names_are_known_and_a_later_format_is_refused():
    """Whoever moves one of these must add it to `_old_names.py`."""
    model = FlexibleQDA.from_data(*blobs([20, 20], 3), radius=0.3, linear=True, kernel=True)
    named = set(re.findall(r"torch_optlik\.([a-z_.]+)", str(pickle.dumps([model, model.freeze()]))))
    assert named == {
        *("_classifier.qda", "_classifier.frozen", "_classifier.terms"),
        *("_heads.trainable", "_heads.frozen", "_saving.linear_layers"),
    }
    with pytest.raises(ValueError, match="format version 7"):
        FlexibleQDA.__new__(FlexibleQDA).__setstate__(model.__getstate__() | {"format": 7})


def stored_models_of_sets(saved):
    """A fixture's model as it comes from a pickle or a state, trainable and then frozen."""
    frozen = SetQDA(2, 2, ordered=True).freeze()
    frozen.load_state_dict(saved["frozen_sets_state"])
    return saved["sets"], SetQDA.from_state_dict(saved["sets_state"]), saved["frozen_sets"], frozen


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
@pytest.mark.parametrize("name", ["format_5_ordered", "format_6"])
def test_an_ordered_model_of_sets_computes_what_it_did(name):
    """Never regenerate these files. In the second, both terms for the spectrum have a zoom."""
    saved = torch.load(FIXTURES / f"{name}.pt", weights_only=False)
    xs = saved["xs"]
    for model in stored_models_of_sets(saved):
        for each in model, pickle.loads(pickle.dumps(model)):
            close(each(xs), saved["set_logits"], 1e-4)
            with warnings.catch_warnings(action="error"):
                close(each.familiarity(xs), saved["set_familiarity"], 1e-3)
    close(saved["set_estimator"].predict_proba(xs.mT.numpy()), saved["set_proba"])


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_format_6_keeps_the_lengths_of_its_fit():
    saved = torch.load(FIXTURES / "format_6.pt", weights_only=False)
    for model in stored_models_of_sets(saved):
        with pytest.warns(UserWarning, match="fitted on sets of 256 rows"):
            model(saved["xs"][:, :200])


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_a_model_of_format_5_notices_a_new_radius_and_clears_a_newer_fit_when_loaded():
    saved = torch.load(FIXTURES / "format_5_ordered.pt", weights_only=False)
    newer = torch.load(FIXTURES / "format_6.pt", weights_only=False)["sets"]
    newer.load_state_dict(saved["sets_state"])
    assert_same_state(newer, snapshot(saved["sets"]))
    for model in saved["sets"], newer:
        model.radius = 4
        with pytest.warns(UserWarning, match="Fit the model"):
            model.familiarity(saved["xs"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_hugging_face_migrates_an_ordered_model_of_format_5(tmp_path):
    from .test_hugging_face import loaded

    saved = torch.load(FIXTURES / "format_5_ordered.pt", weights_only=False)
    top = loaded(saved["sets_state"], lambda: SetQDA(2, 2, ordered=True), tmp_path)
    assert_same_state(top, snapshot(saved["sets"]))
