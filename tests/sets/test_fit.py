"""The fit of `SetQDA`, the forms of data that it reads, and its estimator."""

import math
import warnings

import numpy as np
import pytest
import torch
from torch.nn.functional import cross_entropy
from torch.nn.utils import prune
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, TensorDataset

from torch_optlik import SetQDA
from torch_optlik._reading.rows import Rows
from torch_optlik._reading.sets import SetReader
from torch_optlik._sets import gathering
from torch_optlik._sets.held_out import HeldOutSets

from ..helpers import Operations, assert_same_state, close, eye, randn, snapshot
from .data import signals, weights_in

pytestmark = pytest.mark.filterwarnings("error")


def gathered(data, y=None, groups=None, ordered=False):
    options = {"ordered": ordered, "covariance_type": "full"}
    return gathering.gather(SetReader(None, None), data, y, None, options, groups=groups)[0]


@pytest.mark.slow
@pytest.mark.parametrize(("divergence", "classes"), [("kl", 2), ("kl", 4), ("fisher_rao", 3)])
def test_it_comes_near_the_best_possible_classifier(divergence, classes):
    gaps = []
    for _ in range(4):  # some problems are harder than others
        xs, y, truth = signals(1300, 6, classes=classes)
        model = SetQDA.from_data(xs[:300], y[:300], divergence=divergence)
        found, best = model.evaluate(xs[300:], y[300:]), (truth[300:], y[300:])
        best_accuracy = (best[0].argmax(1) == best[1]).double().mean()
        gaps.append([best_accuracy - found.accuracy, found.log_loss - cross_entropy(*best)])
    assert (torch.tensor(gaps).mean(0) < torch.tensor([0.05, 0.15])).all()


@pytest.mark.slow
@pytest.mark.parametrize("covariance_type", ["tied", "diag"])
def test_lighter_structures_see_means_and_spreads(covariance_type):
    y = torch.arange(300) % 3
    xs = torch.randn(300, 30, 4) * (1 + (y == 1))[:, None, None] + (y == 2)[:, None, None]
    model = SetQDA.from_data(xs[:150], y[:150], covariance_type=covariance_type, radius=0.3)
    assert model.evaluate(xs[150:], y[150:]).accuracy > 0.97
    close(model.radius, [0.3] * 3, 1e-7)


@pytest.mark.usefixtures("brief_training")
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


@pytest.mark.usefixtures("brief_training")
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
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def test_an_interrupted_fit_gives_the_backbone_and_the_gradients_back(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(gathering, "blocks", interrupt)
    network = torch.nn.Dropout()
    with pytest.raises(KeyboardInterrupt) as kept:  # as a notebook keeps its last traceback
        SetQDA.from_data(*signals(6)[:2], backbone=network)
    assert kept.tb and network.training and torch.is_grad_enabled()


@pytest.mark.slow
@pytest.mark.usefixtures("brief_training")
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


@pytest.mark.slow
def test_units_offsets_and_constant_channels_do_not_matter():
    xs, y, _ = signals(200)
    expected = SetQDA.from_data(xs[:100], y[:100]).predict_proba(xs[100:])
    moved = (xs.double() + 100) * torch.tensor([1e-13, 1e-6, 1, 1e9])
    close(SetQDA.from_data(moved[:100], y[:100]).predict_proba(moved[100:]), expected, 0.01)
    wider = torch.cat([xs, torch.full_like(xs[..., :1], 0.1)], 2)
    model = SetQDA.from_data(wider[:100], y[:100])
    close(model.predict_proba(wider + 5 * torch.eye(5)[4]), model.predict_proba(wider), 0)
    assert (model.predict(wider[100:]) == expected.argmax(1)).double().mean() > 0.95


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("ordered", [False, True])
def test_what_a_fit_holds_does_not_grow_with_the_length_of_the_sets(ordered):
    sets = [torch.randn(100_000, 4)] * 6
    with Operations() as operations:
        long = gathered(sets, torch.arange(6), ordered=ordered)
    short = gathered(torch.randn(6, 20_000, 4), torch.arange(6), ordered=ordered)
    for of_long, of_short in zip(
        [*long.sets, *long.bands], [*short.sets, *short.bands], strict=True
    ):
        assert of_long.shape == of_short.shape
        assert of_long.untyped_storage().nbytes() <= 8 * 6 * 16 * 4 * 4
    assert operations.largest <= 3 * sets[0].numel()


@pytest.mark.usefixtures("brief_training")
def test_a_fit_that_cannot_hold_out_says_so():
    xs, y, _ = signals(30)
    with pytest.warns(UserWarning, match="held out whatever their group"):
        SetQDA.from_data(xs, y, groups=y)
    with pytest.warns(UserWarning, match="uncalibrated"):
        assert SetQDA.from_data(xs[:3], y[:3]).predict(xs[:3]).equal(y[:3])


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
        (([XS[k, k:, 0] for k in range(6)], Y), {}, r"one channel.*series\[:, None\]"),
        ((XS.where(XS[1, 2, 0] != XS, math.inf), Y), {}, "row 2 of set 1 is not"),
        ((0 * XS, Y), {}, "at least one column must vary"),
        ((XS, Y), {"weight": Y}, "class 0 has no sets"),
        ((XS, Y), {"weight": -Y}, "weight must be finite and not negative"),
        ((XS, Y), {"groups": Y, "validation": (XS, Y)}, "give only one"),
        ((XS, Y), {"validation": []}, "validation must hold at least one set"),
        ((XS, Y), {"validation": (XS[..., :1], Y)}, r"validation data: xs must have shape"),
        ((np.ma.masked_less(XS.numpy(), 0), Y), {}, "masked array"),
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


@pytest.mark.usefixtures("brief_training")
def test_ignored_and_weightless_sets_are_as_if_absent_and_only_ratios_of_weights_matter():
    xs, y, _ = signals(75)
    expected = SetQDA.from_data(xs[15:], y[15:]).predict_proba(xs[15:])
    xs[:15], ids = math.nan, torch.arange(75)
    for data, options in (
        ((xs, y.where(ids >= 15, -100)), {}),
        ((xs, y.where(ids >= 15, 7)), {"ignore_index": 7}),
        ((xs, y), {"weight": 30.0 * (ids >= 15)}),
        (([{"x": xs, "labels": y, "w": ids >= 15}],), {"weight": "w"}),
    ):
        close(SetQDA.from_data(*data, **options).predict_proba(xs[15:]), expected, 1e-4)


@pytest.mark.slow
def test_sets_of_little_weight_have_little_say():
    xs, y, _ = signals(700, 30)
    is_wrong = torch.arange(400) % 5 < 3
    weight = torch.where(is_wrong, 1e-3, 1.0)
    model = SetQDA.from_data(xs[:400], (y[:400] + is_wrong) % 3, weight=weight)
    assert model.evaluate(xs[400:], y[400:]).accuracy > 0.9
    assert model.report.accuracy > 0.9


@pytest.mark.slow
def test_rare_targets_are_found_with_equal_priors():
    y = (torch.arange(3000) % 10 == 0).long()
    xs = torch.randn(3000, 8, 2) + 0.3 * y[:, None, None]
    log_ratio = 0.3 * xs.sum((1, 2)) - 16 * 0.3**2 / 2
    weight = 1 + 8.0 * y[:2000]
    for options, prior in ({}, 0.1), ({"priors": "balanced"}, 0.5), ({"weight": weight}, 0.5):
        model = SetQDA.from_data(xs[:2000], y[:2000], **options)
        close(model.priors, [1 - prior, prior], 1e-6)
        best = torch.stack([0 * log_ratio, log_ratio + math.log(prior / (1 - prior))], 1)
        shares = torch.tensor([(1 - prior) / 0.9, prior / 0.1])
        found, least = (cross_entropy(z[2000:], y[2000:], shares) for z in (model(xs), best))
        assert found < least + 0.03


@pytest.mark.slow
@pytest.mark.parametrize("ordered", [False, True])
def test_on_noise_it_stays_unsure(ordered):
    xs, y = torch.randn(500, 50, 10), torch.arange(500) % 3
    model = SetQDA.from_data(xs[:120], y[:120], ordered=ordered)
    assert model.evaluate(xs[120:], y[120:]).log_loss < math.log(3) + 0.05
    assert model.report.log_loss > math.log(3) - 0.1


@pytest.mark.slow
def test_clear_evidence_overrules_skewed_priors():
    y = torch.arange(600) % 2
    xs = torch.randn(600, 30, 4) * (1 + 2 * y[:, None, None])
    for options in {"priors": [99, 1]}, {"weight": 99 - 98 * y[:300]}:
        model = SetQDA.from_data(xs[:300], y[:300], **options)
        assert model.evaluate(xs[300:], y[300:]).accuracy > 0.98
    few = (y == 0) | (torch.arange(600) < 8)  # all in the first group
    with pytest.warns(UserWarning, match="just one class has sets of two groups"):
        model = SetQDA.from_data(xs[few], y[few], groups=torch.arange(600)[few] // 60)
    assert model.evaluate(xs, y).accuracy > 0.95


@pytest.mark.slow
def test_a_fitted_model_can_learn_from_its_mistakes():
    xs, y, _ = signals(90, 30)
    model = SetQDA.from_data(xs, y)
    optimiser = torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(200):
        optimiser.zero_grad()
        cross_entropy(model(xs), (y + 1) % 3).backward()
        optimiser.step()
    assert model.evaluate(xs, (y + 1) % 3).accuracy > 0.95


def test_a_lucky_term_is_not_trusted():
    """On noise, the best of several terms looks useful to the sets that chose it."""
    y = torch.arange(120) % 3
    rows = Rows.single(randn(120, 1), y.sort().values, torch.ones(120, dtype=torch.float64))
    held_out = HeldOutSets(rows, None, torch.ones(3, dtype=torch.float64) / 3, False)
    right, others = eye(3)[held_out.labels], dict.fromkeys("abcde", 0 * randn(120, 3))
    lucky, clear = (held_out.term_weights(others | {"tangent": k * right}) for k in (0.05, 3))
    assert lucky["tangent"] < 0.7 < clear["tangent"]


@pytest.mark.usefixtures("brief_training")
def test_a_regressions_penalty_suits_its_data():
    xs, y, _ = signals(90, 100, 8)
    for sets, most in (xs, 0.1), (torch.randn_like(xs), 1.25):
        assert weights_in(SetQDA.from_data(sets, y).report, "log loss")["tangent"] < most


@pytest.mark.usefixtures("brief_training")
def test_a_fold_that_takes_much_of_one_class_does_not_teach_its_fit_to_expect_the_other():
    y, runs = torch.arange(400) // 100 % 2, torch.arange(400) // 100
    report = SetQDA.from_data(torch.randn(400, 10, 2), y, groups=runs).report
    assert weights_in(report, "log loss")["tangent"] < math.log(2) + 0.05


@pytest.mark.slow
def test_wrong_labels_make_it_as_unsure_as_they_should():
    xs, y, _ = signals(1000, 100)
    noisy = torch.where(torch.rand(1000) < 0.45, torch.randint(3, (1000,)), y)
    model = SetQDA.from_data(xs[:600], noisy[:600])
    assert model.evaluate(xs[600:], y[600:]).accuracy > 0.95
    close(model.predict_proba(xs[600:]).amax(1).mean(), 0.7, 0.07)
    close(model.report.log_loss, model.evaluate(xs[600:], noisy[600:]).log_loss, 0.12)


def people(count, each=12):
    """Each person has a channel mixing and a class of their own, which are unrelated."""
    who = torch.arange(count * each) // each
    return (randn(len(who), 40, 4) @ (eye(4) + randn(count, 4, 4))[who]).float(), who % 2, who


@pytest.mark.slow
def test_groups_are_held_out_whole():
    xs, y, who = people(16)
    by_sets, by_groups = (SetQDA.from_data(xs, y, groups=ids).report for ids in (None, who))
    assert by_groups.log_loss > by_sets.log_loss + 0.1  # people can be learnt by heart
    assert "by their 16 groups" in str(by_groups)


@pytest.mark.slow
def test_copies_of_a_set_are_held_out_together():
    xs, y = torch.randn(40, 10, 6).repeat(4, 1, 1), torch.arange(160) % 2
    assert SetQDA.from_data(xs, y).report.log_loss > 0.55


@pytest.mark.usefixtures("brief_training")
def test_validation_sets_weigh_the_terms_and_are_never_fitted_on():
    xs, y, _ = signals(300, 30)
    mask = torch.arange(30) < torch.randint(15, 31, (300, 1))
    sets = [rows[on] for rows, on in zip(xs, mask, strict=True)]
    model = SetQDA.from_data(xs[:150], y[:150], mask=mask[:150], validation=(sets[150:], y[150:]))
    close(model.report.log_loss, model.evaluate(sets[150:], y[150:]).log_loss, 1e-4)
    loaders = [[(xs[part], y[part], mask[part])] for part in (slice(150), slice(150, None))]
    other = SetQDA.from_data(loaders[0], mask=2, validation=loaders[1])
    close(other.predict_proba(sets), model.predict_proba(sets), 1e-3)
    misled = SetQDA.from_data(
        sets[:150], y[:150], validation=(sets[150:], torch.randint(3, (150,)))
    )
    close(misled.head.loc, model.head.loc, 1e-3)
    assert misled.predict_proba(sets).max() < 0.6
    with pytest.raises(ValueError, match="validation holds class 3"):
        SetQDA.from_data(xs, y, validation=(xs, y + 1))


@pytest.mark.usefixtures("brief_training")
def test_a_logit_is_the_log_prior_plus_the_weighted_and_floored_terms():
    xs, y, _ = signals(90)
    model, seen = SetQDA.from_data(xs, y, priors=[1, 2, 3], dtype=torch.float64), []
    model.tangent.register_forward_hook(lambda *call: seen.append(call[2]))
    logits, xs = model(xs.double()), xs.double()
    # The head's scores, by way of its balls in the data's units
    of_head = model.class_balls().set_log_prob(xs[:, None]) / 12 / model.temperature
    p = torch.stack([of_head, *seen], 2).softmax(1)
    terms = (p + 0.01 / 6 / (1 - p.log())).log()
    assert model._term_weights.min() > 0
    close(logits, terms @ model._term_weights + (torch.arange(1, 4) / 6).log(), 1e-6)


@pytest.mark.slow
def test_the_heads_temperature_calibrates_it():
    xs, y, _ = signals(1000, 6)
    balls = (model := SetQDA.from_data(xs[:500], y[:500])).class_balls()
    scores = balls.set_log_prob(xs[500:, None]) / 6 / model.temperature
    losses = [cross_entropy(k * scores, y[500:]) for k in (1, 0.65, 1.5)]
    assert losses[0] < min(losses[1:])


@pytest.mark.slow
def test_a_term_that_fails_gets_no_weight_and_the_report_says_so():
    """The classes differ in how loud a set is beside its offset, which one Gaussian cannot tell."""
    y = torch.arange(300) % 2
    xs = torch.randn(300, 40, 3) * (1 + y[:, None, None]) + 300 * torch.randn(300, 1, 3)
    model = SetQDA.from_data(xs, y)
    assert weights_in(model.report)["head"] == 0 and weights_in(model.report)["tangent"] > 0.5
    familiarity, model.radius = model.familiarity(xs), 9
    close(model.familiarity(xs), familiarity, 0)  # so its radius changes nothing, in silence
    assert "<th>Sets</th>" in model.report._repr_html_() and model.temperature.isfinite()
    model.load_state_dict(model.state_dict())
    assert model.report is None


@pytest.mark.slow
def test_familiarity_keeps_its_rate_for_new_people_and_flags_an_unknown_class():
    who, y = torch.arange(3000) // 15, torch.arange(3000) % 3
    mixing = (eye(4) + 0.6 * randn(3, 4, 4))[y] @ (eye(4) + 0.15 * randn(200, 4, 4))[who]
    xs = randn(3000, 60, 4) @ mixing
    model = SetQDA.from_data(xs[:900], y[:900], groups=who[:900])
    p = model.familiarity(xs[900:])
    assert 0.015 < (p < 0.05).double().mean() < 0.11 and 0.35 < (p < 0.5).double().mean() < 0.65
    assert (model.familiarity(list(randn(50, 60, 1) + 0.05 * randn(50, 60, 4))) < 0.05).all()
    assert (model.familiarity(xs[900:950] * torch.tensor([1, 1, 1, 1e4])) < 0.01).all()


@pytest.mark.usefixtures("brief_training")
def test_familiarity_is_calibrated_on_sets_that_its_centres_have_not_seen():
    xs, y, _ = signals(700, 60, 24, classes=8, effect=0.05)
    assert SetQDA.from_data(xs[:64], y[:64]).familiarity(xs[64:]).median() > 0.3


@pytest.mark.usefixtures("brief_training")
def test_familiarity_warns_unless_the_model_is_as_its_fit_left_it():
    xs, y, _ = signals(60)
    with pytest.warns(UserWarning, match="has not been fitted"):
        SetQDA(4, 3).familiarity(xs)
    model = SetQDA.from_data(xs, y)
    close(SetQDA.from_state_dict(model.state_dict()).familiarity(xs), model.familiarity(xs), 0)
    model.tangent.weight.data += 0.01
    for each in model, model.freeze():
        with pytest.warns(UserWarning, match="has been trained since"):
            each.familiarity(xs)


@pytest.mark.usefixtures("brief_training")
def test_familiarity_notices_a_change_to_the_layer_of_each_band_and_waveform():
    xs, y, _ = signals(60)
    state = SetQDA.from_data(xs, y, ordered=True).state_dict()
    layers = [key for key in state if key.startswith("_views.")]
    assert len(layers) == 8
    for key in layers:
        changed = SetQDA.from_state_dict(state | {key: state[key] + 0.01})
        with pytest.warns(UserWarning, match="has been trained since"):
            changed.familiarity(xs[:1])


@pytest.mark.usefixtures("brief_training")
def test_familiarity_warns_while_the_radius_is_not_that_of_the_fit():
    xs, y, _ = signals(90)
    model = SetQDA.from_data(xs, y)
    radius, expected = model.radius, model.familiarity(xs)
    assert weights_in(model.report)["head"] > 0
    model.radius = 5
    for each in model, model.freeze(), SetQDA.from_state_dict(model.state_dict()):
        with pytest.warns(UserWarning, match="Fit the model"):
            each.familiarity(xs)
    model.radius = radius
    close(model.familiarity(xs), expected, 0)
    assert model.bfloat16().float().familiarity(xs).isfinite().all()  # Rounding is no change.


@pytest.mark.usefixtures("brief_training")
def test_a_cast_leaves_an_automatic_radius_automatic():
    xs, y = torch.randn(30, 12, 6).double(), torch.arange(30) % 3
    xs[..., 4:] = 0
    close(SetQDA(6, 3).double().fit(xs, y).radius, [0.6] * 3, 1e-6)  # that of four channels


@pytest.mark.slow
def test_an_assigned_radius_counts_as_given():
    xs, y, _ = signals(30)
    model, wider = SetQDA(6, 3), torch.nn.functional.pad(xs, (0, 2))
    close(model.fit(wider, y).radius, [0.6] * 3, 1e-6)  # constant channels do not count
    close(model.fit(wider + torch.randn(30, 12, 6), y).radius, [0.9] * 3, 1e-6)
    model.radius = 0.9
    close(model.fit(wider, y).radius, [0.9] * 3, 1e-6)
    model.radius = 2
    for each in model, SetQDA.from_state_dict(model.state_dict()):
        each.reset_parameters()
        close(each.radius, [2] * 3, 0)


@pytest.mark.usefixtures("brief_training")
def test_a_fit_changes_no_state_of_the_process(monkeypatch):
    """Another thread would lose its warnings, or draw the same numbers twice."""
    (xs, y, _), generator = signals(30), torch.get_rng_state()
    with monkeypatch.context() as patch:
        patch.setattr(torch, "set_rng_state", None)
        patch.setattr(warnings, "catch_warnings", None)
        SetQDA.from_data(xs, y, ordered=True)
    assert torch.get_rng_state().equal(generator)
