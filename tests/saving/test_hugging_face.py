"""A head inside a model that Hugging Face's `from_pretrained` builds."""

from functools import partial

import pytest
import torch
from safetensors.torch import save_file
from transformers import PretrainedConfig, PreTrainedModel

from torch_optlik import FlexibleQDA, KLHead, LogOddsHead, SetQDA

from ..helpers import FIXTURES, assert_same_state, blobs, close, every_structure, snapshot


class Config(PretrainedConfig):
    model_type = "toy"


def model_class(make_head):
    class Model(PreTrainedModel):
        config_class = Config

        def __init__(self, config):
            super().__init__(config)
            self.body, self.top = torch.nn.Linear(2, 2), make_head()
            self.post_init()

    return Model


def assert_fresh(top, make_head):
    new = make_head()
    torch.testing.assert_close(dict(top.named_buffers()), dict(new.named_buffers()))
    assert all(p.abs().max() < 5 for p in top.parameters()) and top(torch.ones(2)).isfinite().all()
    head = getattr(top, "head", top)
    assert head.loc.all() and head.log_scale.equal(getattr(new, "head", new).log_scale)


@pytest.mark.parametrize(
    "make_head",
    [
        lambda: FlexibleQDA(2, 3, radius=[1, 2, 3], priors=[1, 1, 2], linear=True),
        lambda: KLHead(2, 3, covariance_type="lowrank", learn_radius=True),
        lambda: LogOddsHead(2, 1),
    ],
)
def test_a_new_head_is_initialised(make_head, tmp_path):
    model_class(torch.nn.Identity)(Config()).save_pretrained(tmp_path)
    assert_fresh(model_class(make_head).from_pretrained(tmp_path).top, make_head)


@pytest.mark.slow
@every_structure
def test_a_fitted_head_comes_back_or_makes_way_for_other_classes(covariance_type, tmp_path):
    options = {"covariance_type": covariance_type, "linear": True}
    kind = model_class(lambda: FlexibleQDA(2, 3, **options))
    model = kind(Config())
    model.top.fit(*blobs([20] * 3, 2))
    model.save_pretrained(tmp_path)
    assert_same_state(kind.from_pretrained(tmp_path), snapshot(model))

    def wider():
        return FlexibleQDA(2, 5, **options)

    other = model_class(wider).from_pretrained(tmp_path, ignore_mismatched_sizes=True)
    assert other.body.weight.equal(model.body.weight)
    assert_fresh(other.top, wider)
    with pytest.raises(ValueError, match="normalize=False, but normalize=True"):
        model_class(lambda: FlexibleQDA(2, 3, normalize=True, **options)).from_pretrained(tmp_path)


def loaded(state, make_head, folder, **options):
    Config().save_pretrained(folder)
    entries = {f"top.{key}": value.contiguous() for key, value in state.items()}
    save_file(entries, folder / "model.safetensors", {"format": "pt"})
    return model_class(make_head).from_pretrained(folder, **options).top


def test_a_checkpoint_of_format_1_is_migrated_or_makes_way_for_other_classes(tmp_path):
    saved = torch.load(FIXTURES / "format_1_tied.pt", weights_only=True)
    options = {key: value for key, value in saved["options"].items() if key != "radius"}
    same, wider = (partial(FlexibleQDA, 2, classes, **options) for classes in (3, 4))
    top = loaded(saved["model"], same, tmp_path)
    close(top(saved["x"]), saved["logits"], 1e-5)
    assert_same_state(top, snapshot(FlexibleQDA.from_state_dict(saved["model"])))
    assert_fresh(loaded(saved["model"], wider, tmp_path, ignore_mismatched_sizes=True), wider)
    del saved["model"]["head.loc"]
    with pytest.raises(ValueError, match="lacks the entries.*'loc'"):
        loaded(saved["model"], same, tmp_path)


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
@pytest.mark.parametrize("version", [2, 3, 4])
def test_checkpoints_of_later_formats_open(version, tmp_path):
    saved = torch.load(FIXTURES / f"format_{version}.pt", weights_only=False)
    make_head = partial(FlexibleQDA, **saved["model"]._options())
    top = loaded(saved["state"], make_head, tmp_path)
    close(top(saved["x"]), saved["logits"], 1e-4)
    assert_same_state(top, snapshot(FlexibleQDA.from_state_dict(saved["state"])))


@pytest.mark.parametrize(
    "name", ["moved", "linear.bias", "kernel.phases", "head.loc", "head._pace"]
)
def test_a_missing_entry_is_named(name, tmp_path):
    make_head = partial(FlexibleQDA, 2, 3, linear=True, kernel=True)
    state = make_head().state_dict()
    del state[name]
    with pytest.raises(ValueError, match=f"lacks the entries.*{name.removeprefix('head.')}"):
        loaded(state, make_head, tmp_path)


@pytest.mark.slow
def test_a_classifier_of_sets_comes_back_or_starts_fresh(tmp_path):
    model, xs = model_class(lambda: SetQDA(2, 2))(Config()), torch.randn(20, 5, 2)
    model.top.fit(xs, torch.arange(20) % 2)
    model.save_pretrained(tmp_path)
    assert_same_state(type(model).from_pretrained(tmp_path), snapshot(model))
    wider = model_class(lambda: SetQDA(2, 3)).from_pretrained(
        tmp_path, ignore_mismatched_sizes=True
    )
    assert not wider.top.tangent.weight.any() and wider.top(xs).isfinite().all()


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_a_classifier_of_sets_in_format_4_is_migrated(tmp_path):
    saved = torch.load(FIXTURES / "format_4.pt", weights_only=False)
    options = SetQDA._arguments(saved["sets"]._options())
    top = loaded(saved["sets_state"], partial(SetQDA, **options), tmp_path)
    close(top(saved["xs"]), saved["set_logits"], 1e-4)
    assert_same_state(top, snapshot(SetQDA.from_state_dict(saved["sets_state"])))


def test_post_init_leaves_a_fitted_head_alone():
    model = model_class(torch.nn.Identity)(Config())
    model.top = FlexibleQDA.from_data(*blobs([20] * 3, 2), linear=True, kernel=True)
    before = snapshot(model.top)
    model.post_init()
    assert_same_state(model.top, before)
