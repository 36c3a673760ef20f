"""The fit of `SetQDA`, the forms of data that it reads, and its estimator."""

import math
import pickle

import numpy as np
import pytest
import sklearn
import torch
from sklearn.model_selection import GroupKFold, cross_val_score
from torch.nn.utils import prune
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, TensorDataset

from torch_optlik import SetQDA
from torch_optlik._reading.sets import SetReader
from torch_optlik._sets import gathering
from torch_optlik.sklearn import SetQDAClassifier

from ..helpers import Operations, assert_same_state, close, eye, randn, snapshot

pytestmark = pytest.mark.filterwarnings("error")


def gathered(data, y=None, groups=None):
    return gathering.gather(SetReader(None, None), data, y, None, groups)


def signals(count, size=12, n=4, classes=3):
    """Classes with the same mean, which mix their channels in their own ways. And the truth."""
    y, mixing = torch.arange(count) % classes, eye(n) + 0.35 * randn(classes, n, n)
    xs = randn(count, size, n) @ mixing[y]
    truth = torch.distributions.MultivariateNormal(0 * mixing[:, 0], mixing.mT @ mixing)
    return xs.float(), y, truth.log_prob(xs[..., None, :]).sum(1)


@pytest.mark.parametrize(("divergence", "classes"), [("kl", 2), ("kl", 4), ("fisher_rao", 3)])
def test_it_comes_near_the_best_possible_classifier(divergence, classes):
    xs, y, truth = signals(1300, 6, classes=classes)
    found = SetQDA.from_data(xs[:300], y[:300], divergence=divergence).evaluate(xs[300:], y[300:])
    assert found.accuracy > (truth[300:].argmax(1) == y[300:]).double().mean() - 0.05
    assert found.log_loss < torch.nn.functional.cross_entropy(truth[300:], y[300:]) + 0.15


@pytest.mark.parametrize("covariance_type", ["tied", "diag"])
def test_lighter_structures_see_means_and_spreads(covariance_type):
    y = torch.arange(300) % 3
    xs = torch.randn(300, 30, 4) * (1 + (y == 1))[:, None, None] + (y == 2)[:, None, None]
    model = SetQDA.from_data(xs[:150], y[:150], covariance_type=covariance_type, radius=0.3)
    assert model.evaluate(xs[150:], y[150:]).accuracy > 0.97
    close(model.radius, [0.3] * 3, 1e-7)


def test_every_form_of_the_same_data_gives_the_same_model():
    xs, y, _ = signals(60)
    sets = [rows[: 2 + k % 11] for k, rows in enumerate(xs)]
    mask, ids = torch.arange(12) < torch.tensor([[len(s)] for s in sets]), torch.arange(60) // 6
    xs = pad_sequence(sets, batch_first=True, padding_value=math.nan)
    loader = DataLoader(TensorDataset(xs, y, ids, mask), 7, shuffle=True)
    mappings = [{"x": a, "labels": b, "who": c.tolist(), "on": d.long()} for a, b, c, d in loader]
    model = SetQDA(4, 3)
    expected = SetQDA.from_data(sets, y.tolist(), groups=[f"p{k}" for k in ids]).predict_proba(sets)
    with torch.inference_mode(), torch.autocast("cpu"):
        model.fit(xs.numpy(), y, mask=mask, groups=ids)
    for fitted in (
        model,
        SetQDA.from_data(loader, mask=3, groups=2),
        SetQDA.from_data(
            mappings, mask="on", groups="who", backbone=lambda x, on: x * on[..., None]
        ),
    ):
        close(fitted.predict_proba(xs, mask), expected, 1e-3)
    found, logs = model.evaluate(loader, mask=-1), model(xs, mask).log_softmax(1)
    close(found, [(logs.argmax(1) == y).double().mean(), -logs[range(60), y].mean().item()], 1e-5)
    close(SetQDA.from_state_dict(model.state_dict())(xs, mask), model(xs, mask), 0)


def test_a_mask_that_a_batch_holds_in_vain_is_named():
    xs, y, _ = signals(8)
    model, mask = SetQDA(4, 3), torch.arange(12) < torch.arange(4, 12)[:, None]
    with pytest.warns(UserWarning, match="padding counts as rows.*mask=3"):
        model.evaluate([(xs, y, y, mask)])
    with pytest.warns(UserWarning, match="mask='on'"):
        model.evaluate([{"x": xs, "labels": y, "on": mask.long()}], backbone=lambda x, on: x)
    model.evaluate([(xs, y, torch.ones_like(mask), torch.rand(8, 12))])  # which must not warn
    model.evaluate([(mask.long(), y)], backbone=torch.nn.Embedding(2, 4))  # nor must binary inputs


def test_a_backbone_runs_in_eval_mode_on_sets_of_any_length(capsys):
    xs, y, _ = signals(45)
    sets, network = [rows[: 6 + k % 7] for k, rows in enumerate(xs)], torch.nn.Dropout(0.9)
    model = SetQDA.from_data(sets, y, backbone=network, progress=True)
    close(model.predict_proba(sets), SetQDA.from_data(sets, y).predict_proba(sets), 1e-5)
    assert network.training and "Fitting: 100%" in capsys.readouterr().err


def test_a_loader_may_reuse_its_buffers():
    xs, y, _ = signals(40)
    buffers = xs[:10].double(), y[:10].clone(), y[:10].clone()
    batches = DataLoader(TensorDataset(xs.double(), y, torch.arange(40) // 4), 10)
    reused = ([b.copy_(part) for b, part in zip(buffers, batch, strict=True)] for batch in batches)
    found, expected = (gathered(data, groups=2) for data in (reused, batches))
    torch.testing.assert_close(found[:3], expected[:3], rtol=0, atol=0)


def test_an_interrupted_fit_gives_the_backbone_and_the_gradients_back(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(gathering, "set_blocks", interrupt)
    network = torch.nn.Dropout()
    with pytest.raises(KeyboardInterrupt) as kept:  # as a notebook keeps its last traceback
        SetQDA.from_data(*signals(6)[:2], backbone=network)
    assert kept.tb and network.training and torch.is_grad_enabled()


def test_a_model_whose_head_is_compiled_can_be_fitted():
    (xs, y, _), model = signals(30), SetQDA(4, 3)
    model.head = torch.compile(model.head, backend="eager")
    close(model.fit(xs, y).head.loc, SetQDA.from_data(xs, y).head.loc, 0)


def test_a_backbone_may_take_texts_or_an_input_of_several_parts():
    (xs, y, _), model = signals(22), SetQDA(4, 3)
    expected, texts = model.evaluate(xs, y), list(map(str, range(22)))
    close(model.evaluate(texts, y, backbone=lambda t: xs[list(map(int, t))]), expected, 1e-5)
    pairs = [((ids, 0 * ids), y[ids[:, 0]]) for ids in torch.arange(22)[:, None].split(10)]
    close(model.evaluate(pairs, backbone=lambda pair: xs[sum(pair)[:, 0]]), expected, 1e-5)


def test_units_offsets_and_constant_channels_do_not_matter():
    xs, y, _ = signals(200)
    expected = SetQDA.from_data(xs[:100], y[:100]).predict_proba(xs[100:])
    moved = (xs.double() + 100) * torch.tensor([1e-13, 1e-6, 1, 1e9])
    close(SetQDA.from_data(moved[:100], y[:100]).predict_proba(moved[100:]), expected, 0.01)
    wider = torch.cat([xs, torch.full_like(xs[..., :1], 0.1)], 2)
    model = SetQDA.from_data(wider[:100], y[:100])
    close(model.predict_proba(wider + 5 * torch.eye(5)[4]), model.predict_proba(wider), 0)
    assert (model.predict(wider[100:]) == expected.argmax(1)).double().mean() > 0.95


@pytest.mark.parametrize(
    "case", ["an average reference", "a copied channel", "few rows", "one row"]
)
def test_singular_covariances_are_no_obstacle(case):
    y = torch.arange(300) % 2
    xs = (
        torch.randn(300, {"few rows": 3, "one row": 1}.get(case, 400), 6)
        + 3 * torch.eye(6)[y, None]
    )
    xs = xs - xs.mean(2, keepdim=True) * (case == "an average reference")
    xs[..., 5] = xs[..., 4] if case == "a copied channel" else xs[..., 5]
    found = SetQDA.from_data(xs[:100], y[:100]).evaluate(xs[100:], y[100:])
    assert found.accuracy > 0.9 and found.log_loss < 0.25


def test_what_a_fit_holds_does_not_grow_with_the_length_of_the_sets():
    sets = [torch.randn(100_000, 4)] * 12
    with Operations() as operations:
        found = gathered(sets, torch.arange(12))
    assert found.sets.spread.shape == (12, 4, 4) and operations.largest <= 3 * sets[0].numel()


def test_folds_hold_whole_groups_and_never_a_whole_class():
    labels, groups = torch.arange(240) % 3, torch.arange(240) // 12
    labels[:2] = 3  # in one group alone
    folds = gathering.dealt_folds(labels, groups)
    assert len(folds) == 4 and sum(folds).max() == 1
    for fold in folds:
        assert not torch.isin(groups[fold], groups[~fold]).any() and 40 < fold.sum() < 80
        assert len(labels[~fold].unique()) == 4


def test_a_fit_that_cannot_hold_out_says_so():
    xs, y, _ = signals(30)
    with pytest.warns(UserWarning, match="no group can be held out"):
        SetQDA.from_data(xs, y, groups=y)
    with pytest.warns(UserWarning, match="uncalibrated"):
        assert SetQDA.from_data(xs[:3], y[:3]).predict(xs[:3]).equal(y[:3])


def test_a_wild_set_is_named():
    xs, y, _ = signals(30)
    xs[7, 3, 1] = -9999
    with pytest.warns(UserWarning, match=r"set 7 spreads \d+ times as far"):
        SetQDA.from_data(xs, y)


XS, Y = torch.randn(6, 5, 2, generator=torch.Generator().manual_seed(0)), torch.arange(6) % 2


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ((XS, Y[:, None].expand(6, 5)), {}, "one label for each set.*use FlexibleQDA"),
        ((XS, Y.repeat(5)), {}, "one entry for each of 6 sets; got 30"),
        ((XS[0], Y[:5]), {}, r"data must have shape \(sets, M, n\)"),
        (([*XS[:5], XS[0, :0]], Y), {}, "set 5 is empty"),
        ((XS, Y), {"mask": XS[..., 0] > 9}, "set 0 is empty"),
        (([*XS[:5], XS[0].T], Y), {}, "with the same n"),
        ((XS.where(XS[1, 2, 0] != XS, math.inf), Y), {}, "row 2 of set 1 is not"),
        ((0 * XS, Y), {}, "at least one column must vary"),
        ((XS, 0 * Y), {}, "class 1 has no sets"),
        ((XS, Y + 1), {}, "labels from 0 to 1"),
        ((XS.double() * 1e50, Y), {}, "must fit in torch.float32"),
        (([],), {}, "at least one set"),
        (([(XS, Y)],), {"groups": 2}, "groups=2 must be a key or a position"),
        (([(XS, Y)],), {"mask": XS[..., 0] > 0}, "With batches, it must be a key"),
    ],
)
def test_bad_data_is_named_and_changes_nothing(data, options, message):
    model = SetQDA(2, 2)
    before = snapshot(model)
    with pytest.raises(ValueError, match=message):
        model.fit(*data, **options)
    assert_same_state(model, before)


@pytest.mark.parametrize(("part", "name"), [("head", "coupling"), ("tangent", "weight")])
def test_a_pruned_model_is_refused_before_a_stream_is_used_up(part, name):
    model, stream = SetQDA(2, 2), iter([(XS, Y)])
    prune.l1_unstructured(getattr(model, part), name, 0.5)
    with pytest.raises(RuntimeError, match=f"cannot write {part}.{name}, which is pruned"):
        model.fit(stream)
    assert len(list(stream)) == 1


def test_the_estimator_takes_channels_first_text_labels_and_routed_groups():
    xs, y, _ = signals(90)
    X, names, groups = xs.mT.numpy(), np.array(["a", "b", "c"])[y], np.arange(90) // 9
    ragged = [rows[:, : 8 + k % 5] for k, rows in enumerate(X)]
    estimator = pickle.loads(pickle.dumps(SetQDAClassifier().fit(ragged, names, groups)))
    sets = [torch.tensor(rows.T) for rows in ragged]
    model = SetQDA.from_data(sets, y, groups=groups, dtype=torch.float64)
    close(estimator.predict_proba(X), model.predict_proba(xs))
    assert (estimator.predict(ragged) == estimator.classes_[model.predict(sets)]).all()
    with pytest.raises(ValueError, match=r"\(sets, 4, M\).*channels before the rows"):
        estimator.predict(xs.numpy())
    with sklearn.config_context(enable_metadata_routing=True), pytest.warns(match="no group can"):
        cross_val_score(estimator, X, names, cv=GroupKFold(2), params={"groups": groups // 5})


def test_skops_saves_the_estimator():
    import skops.io

    xs, y, _ = signals(30)
    estimator = SetQDAClassifier([0.1, 0.2, 0.3], "fisher_rao", "tied").fit(xs.mT, y)
    saved = skops.io.dumps(estimator)
    loaded = skops.io.loads(saved, trusted=skops.io.get_untrusted_types(data=saved))
    close(loaded.predict_proba(xs.mT), estimator.predict_proba(xs.mT), 0)
