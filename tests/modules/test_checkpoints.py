import pytest
import torch
from safetensors.torch import load_file, save_file

from torch_optlik import ClassStatistics, FisherRaoHead, FlexibleQDA, KLHead

from ..helpers import FIXTURES, assert_same_state, blobs, close, every_covariance_type, snapshot


@every_covariance_type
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
    assert sum(value.numel() for value in model.state_dict().values()) < 60  # no training rows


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
    state["_extra_state"][0] = 2
    with pytest.raises(ValueError, match="format version 2"):
        fixed.load_state_dict(state)


@every_covariance_type
def test_format_1_still_opens(covariance_type):
    """Never regenerate these files: they stand for what users have stored."""
    saved = torch.load(FIXTURES / f"format_1_{covariance_type}.pt", weights_only=True)
    model = FlexibleQDA(2, 3, **saved["options"])
    model.load_state_dict(saved["model"])
    close(model(saved["x"]), saved["logits"], 1e-5)
    stats = ClassStatistics.from_state_dict(saved["statistics"]).update(saved["x"], saved["y"])
    twice = ClassStatistics(2, 3, covariance_type=covariance_type)
    twice.update(saved["x"].repeat(2, 1), saved["y"].repeat(2))
    for estimator in "auto", "ledoit_wolf":
        model = FlexibleQDA(2, 3, covariance_estimator=estimator, **saved["options"])
        close(model.fit(stats)(saved["x"]), model.fit(twice)(saved["x"]), 1e-4)
