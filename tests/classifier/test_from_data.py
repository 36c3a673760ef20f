import pickle
from collections import Counter

import pytest
import torch

from torch_optlik import ClassStatistics, FlexibleQDA, SetQDA

from ..helpers import (
    DOUBLE,
    PAPER_RULE,
    Operations,
    batches,
    blobs,
    close,
    every_structure,
    randn,
    snapshot,
)


def test_every_form_of_data_gives_the_same_model_in_one_pass():
    x, y = blobs([40, 30, 20], 5)
    expected, state = FlexibleQDA.from_data(x, y), torch.get_rng_state()
    assert (expected.in_features, expected.n_classes, expected.out_features) == (5, 3, 3)
    order = y.argsort()  # so that classes turn up late
    for model in (
        FlexibleQDA.from_data(iter(batches(x[order], y[order], 7))),
        FlexibleQDA.from_data(x / 2, y, backbone=lambda rows: 2 * rows),
        FlexibleQDA.from_data(ClassStatistics(5, 3).update(x, y)),
    ):
        close(model(x), expected(x), 0)
    assert torch.get_rng_state().equal(state)


@pytest.mark.slow
@pytest.mark.parametrize("n", [8, 100], ids=["on the grid", "by spectra"])
def test_the_structure_follows_the_evidence(n):
    """Held-out rows favour a needless structure now and then, so it takes five draws to tell."""
    y, right = torch.arange(1500) % 12, Counter()
    for _ in range(5):
        alike = randn(1500, n) + 3 / n**0.5 * randn(12, n)[y]
        data = {"tied": alike, "full": alike * (1 + y[:, None] / 2)}
        if n > 8:
            data["lowrank"] = alike + 0.4 * randn(1500, 1) * randn(12, n)[y]
        mixing = randn(n, n)
        for structure, x in data.items():
            right[structure] += (
                FlexibleQDA.from_data(x @ mixing, y).head.covariance_type == structure
            )
    assert right.pop("tied") >= 4 and set(right.values()) == {5}


def test_rows_are_normalised_where_their_length_is_noise():
    y = torch.arange(600) % 6
    x = randn(600, 20) + 0.7 * randn(6, 20)[y]
    x -= x.mean(0)
    assert FlexibleQDA.from_data(x * randn(600, 1).exp(), y, covariance_type="tied").normalize
    assert not FlexibleQDA.from_data(x, y).normalize


@pytest.mark.parametrize("given", [PAPER_RULE, *({k: PAPER_RULE[k]} for k in list(PAPER_RULE)[1:])])
def test_with_a_setting_of_the_paper_it_is_the_constructors_model(given):
    x, y = blobs([8] * 4, 40, dtype=DOUBLE)
    model = FlexibleQDA.from_data(x, y, dtype=DOUBLE, **given)
    assert model.head.covariance_type == "full" and not model.normalize and model.linear is None
    expected = FlexibleQDA(40, 4, dtype=DOUBLE, **given).fit(x, y)
    close(model(x), expected(x))
    close(model.log_density(x), expected.log_density(x))


def test_normalize_is_a_fit_on_centred_unit_rows():
    x, y = blobs([40, 30], 4, dtype=DOUBLE)
    unit = torch.nn.functional.normalize(x - x.mean(0))
    model = FlexibleQDA(4, 2, normalize=True, dtype=DOUBLE, **PAPER_RULE).fit(x, y)
    close(model(x), FlexibleQDA(4, 2, dtype=DOUBLE, **PAPER_RULE).fit(unit, y)(unit))
    center = x.mean(0).requires_grad_()
    assert torch.autograd.grad(model(center).sum(), center)[0].isfinite().all()


@pytest.mark.slow
@every_structure
@pytest.mark.parametrize("steps", [False, True])
def test_it_ignores_units_offsets_and_columns_that_never_varied(covariance_type, steps):
    x, y = blobs([40, 30, 20], 5, dtype=DOUBLE)
    options = {"covariance_type": covariance_type, "normalize": steps, "linear": steps}
    x[:, 0] = 3
    model = FlexibleQDA.from_data(x, y, **options)
    for change in lambda x: 1e-8 * x, lambda x: 1e8 * x, lambda x: x + 100:
        found = FlexibleQDA.from_data(change(x), y, **options).predict_proba(change(x))
        close(found, model.predict_proba(x), 1e-4)
    close(model.predict_proba(x + 1e4 * torch.eye(5)[0]), model.predict_proba(x), 1e-4)
    far = model.predict_proba(torch.logspace(3, 38, 36)[:, None] * torch.ones(5))
    close(far.sum(1), torch.ones(36), 1e-6)


@pytest.mark.slow
@every_structure
@pytest.mark.parametrize("steps", [False, True])
def test_it_survives_saving_and_freezing(covariance_type, steps):
    x, y = blobs([40, 30, 20], 5)
    options = {"covariance_type": covariance_type, "normalize": steps, "linear": steps}
    model, built = FlexibleQDA.from_data(x, y, **options), FlexibleQDA(5, 3, **options)
    built.load_state_dict(snapshot(model))
    for other in (
        built,
        FlexibleQDA.from_state_dict(snapshot(model)),
        pickle.loads(pickle.dumps(model)),
    ):
        close(other(x), model(x), 0)
    close(model.freeze()(x), model(x), 1e-5)
    with pytest.raises(ValueError, match=f"linear={steps}, but"):
        FlexibleQDA(5, 3, **options | {"linear": not steps}).load_state_dict(snapshot(model))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"normalize": "yes"}, "normalize must be True or False"),
        ({"covariance_type": "spherical"}, "covariance_type must be one of"),
        ({"kept_bytes": -1}, "kept_bytes must be a finite number"),
        ({"raduis": 1}, "raduis"),
        ({"priors": [1, 2, 3]}, r"priors must have shape \(2,\)"),
        ({"n_classes": 1}, "labels from 0 to 0"),
        ({"normalize": True, "kept_bytes": 0}, "raise kept_bytes"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        FlexibleQDA.from_data(*blobs([9, 9], 3), **options)


def test_no_rows_are_refused():
    with pytest.raises(ValueError, match="empty"):
        FlexibleQDA.from_data([])


@pytest.mark.slow
@every_structure
@pytest.mark.parametrize("scale", [1e-4, 1, 1e3])
def test_half_precision_holds_any_scale_and_a_constant_column(covariance_type, scale):
    x, y = blobs([40, 30, 20], 40, separation=4)
    x, options = scale * x.index_fill(1, torch.tensor(0), 0), {"covariance_type": covariance_type}
    model = FlexibleQDA.from_data(x, y, **options)
    expected = model.predict_proba(x)
    for half in model.half(), FlexibleQDA.from_data(x, y, dtype=torch.half, **options):
        close(half.predict_proba(x), expected, 0.02)


@pytest.mark.slow
@torch.no_grad()
def test_scoring_never_copies_a_large_input_whole():
    model, x = FlexibleQDA.from_data(*blobs([50, 50], 40)), torch.randn(3, 100_000, 40)
    with Operations() as operations:
        logits = model(x)
    assert operations.largest < x.numel() / 2
    close(logits[:, ::999], model(x[:, ::999]), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("directions", [3, 30])
def test_the_directions_cost_as_much_as_the_shared_covariance_unless_the_rank_is_given(directions):
    y = torch.arange(1200) % 4
    own = torch.einsum("mr,mrn->mn", randn(1200, directions), randn(4, directions, 400)[y])
    x = randn(1200, 400) + own / (4 * directions) ** 0.5
    model = FlexibleQDA.from_data(x, y)
    assert model.head.directions.shape == (4, 100, 400)
    close(FlexibleQDA.from_state_dict(snapshot(model))(x), model(x), 0)
    assert FlexibleQDA.from_data(x, y, rank=5).head.rank == 5
    assert FlexibleQDA(400, 4, covariance_type="lowrank").fit(x, y).head.rank == 8


X, Y = torch.arange(48.0).view(6, 2, 4), torch.arange(6) % 2


@pytest.mark.parametrize(
    ("data", "options", "remedy"),
    [
        ((X, Y), {}, "flatten it.*use SetQDA.$"),
        (([X[0], X[1, :1]], Y[:2]), {}, "unequal length to SetQDA.$"),
        ((X[:, 0], torch.ones(6, 3)), {}, "train a LogOddsHead"),
        ((X[:, 0], Y[:5]), {}, r"got shape \(5,\).$"),
        ((X[:, 0], 2 * Y - 1), {}, "got -1 in row 0. Number the classes from 0"),
        ((X[:, 0], list("ababab")), {}, "torch_optlik.sklearn, which takes any labels"),
        ((X[:, 0], Y), {"raduis": 1}, "from_data.*'raduis'. Its options are.* radius,"),
    ],
)
def test_a_common_mistake_gets_its_own_remedy(data, options, remedy):
    with pytest.raises((TypeError, ValueError), match=remedy):
        FlexibleQDA.from_data(*data, **options)


def test_the_state_of_a_classifier_of_sets_is_recognised():
    with pytest.raises(ValueError, match="state is of a SetQDA"):
        FlexibleQDA.from_state_dict(SetQDA(2, 2).state_dict())


@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (1.7e9 + 30, 1), (0, 1e20), (0, 1e-25)])
def test_class_balls_widen_only_if_float32_cannot_hold_them(offset, unit):
    x, y = blobs([60, 60, 60], 4, dtype=DOUBLE)
    x[:, 0] = unit * x[:, 0] + offset
    balls = FlexibleQDA.from_data(x, y, rule="paper", radius=0).class_balls()
    exact = FlexibleQDA.from_data(x, y, rule="paper", radius=0, dtype=DOUBLE).class_balls()
    assert (balls.loc.dtype == DOUBLE) == ((offset, unit) != (0, 1))
    close(balls.log_prob(x[:, None]), exact.log_prob(x[:, None]), 1e-5)
    close(balls.covariance / exact.covariance, torch.ones(3, 4, 4), 1e-3)


def test_balanced_priors_are_equal_ones():
    y = torch.tensor([0] * 60 + [1] * 20 + [2] * 10)
    x = torch.randn(90, 3) + y.unsqueeze(1)
    equal = FlexibleQDA.from_data(x, y, priors=[1, 1, 1])
    assert torch.equal(FlexibleQDA.from_data(x, y, priors="balanced")(x), equal(x))
    assert torch.equal(FlexibleQDA(3, 3, priors="balanced").fit(x, y).priors, equal.priors)
    with pytest.raises(ValueError, match=r"priors, if not numbers.*balanced"):
        FlexibleQDA.from_data(x, y, priors="uniform")
    with pytest.raises(ValueError, match="one for each class"):
        FlexibleQDA.from_data(x, y, priors=0.5)
