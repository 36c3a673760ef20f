"""The model that a fit through wrong labels gives."""

import pytest
import torch
from torch import nn

from torch_optlik import FlexibleQDA

from ...helpers import close
from .data import classes, even_errors, labelled, noisy


def fit(x, y, **options):
    return FlexibleQDA.from_data(x, y, noisy_labels=True, **options)


def test_the_probabilities_are_those_of_the_true_class():
    x, y, _ = noisy([400] * 4, 0.3, separation=3)
    x_test, y_test = classes([1000] * 4, separation=3)
    # For these classes, Bayes' rule is a softmax of the coordinates times the separation.
    best = nn.functional.cross_entropy(3 * x_test[:, :4], y_test).item()
    assert fit(x, y).evaluate(x_test, y_test).log_loss < best + 0.04
    assert FlexibleQDA.from_data(x, y).evaluate(x_test, y_test).log_loss > best + 0.25


def test_the_audit_recovers_a_known_matrix_and_its_suspicion_is_calibrated():
    confusion = torch.tensor([[0.7, 0.3, 0.0], [0.0, 0.9, 0.1], [0.1, 0.1, 0.8]])
    x, true = classes([800, 600, 600], separation=3.5)
    y = labelled(true, confusion)
    audit = fit(x, y).audit
    assert (audit.confusion - confusion).abs().max() < 0.06
    close(audit.confusion.sum(1), torch.ones(3))
    # The expected calibration error, in five bins of the suspicion
    bins = (5 * audit.suspicion).long().clamp(max=4)
    assert bins.bincount(audit.suspicion - (y != true).double()).abs().sum() / len(y) < 0.02
    assert (audit.suggested == true).double().mean() > 0.97


def test_right_labels_of_overlapping_classes_are_left_alone():
    x, y = classes([300] * 3, separation=1.5)
    x_test, y_test = classes([1000] * 3, separation=1.5)
    model = fit(x, y)
    plain = FlexibleQDA.from_data(x, y)
    assert (model.audit.suspicion > 0.5).double().mean() < 0.02
    assert model.evaluate(x_test, y_test).log_loss < plain.evaluate(x_test, y_test).log_loss + 0.01


def test_a_rare_event_whose_chance_levels_off_is_no_common_one_with_wrong_labels():
    x = torch.randn(2000, 5)
    chance = 0.01 + 0.25 * (x[:, 0] > 0.5)
    model = fit(x, (torch.rand(2000) < chance).long())
    assert (model.audit.suspicion > 0.5).double().mean() < 0.02
    assert model.predict(x).double().mean() < 0.1


def test_default_priors_are_the_true_shares_and_given_ones_stay():
    x, y, _ = noisy([800, 150, 50], 0.3)
    model = fit(x, y)
    assert (y == 2).double().mean() > 0.15
    assert (model.priors - torch.tensor([0.8, 0.15, 0.05])).abs().max() < 0.03
    balanced = fit(x, y, priors="balanced")
    close(balanced.priors, [1 / 3] * 3, 1e-6)
    assert torch.equal(balanced.audit.suspicion, model.audit.suspicion)


def test_right_rows_reveal_two_labels_that_are_swapped_throughout():
    x, true = classes([150] * 4)
    y = torch.tensor([1, 0, 2, 3])[true]
    x_test, y_test = classes([200] * 4)
    assert fit(x, y).evaluate(x_test, y_test).accuracy < 0.55
    model = fit(x, y, validation=classes([15] * 4))
    assert model.evaluate(x_test, y_test).accuracy > 0.97
    assert (model.audit.suggested == true).double().mean() > 0.97
    assert model.audit.confusion[0, 1] > 0.9
    assert "against the validation labels" in str(model.report)


def test_right_rows_reveal_a_class_that_is_mostly_given_another_label():
    x, true = classes([300] * 3)
    y = labelled(true, [[0.3, 0.7, 0], [0, 1, 0], [0, 0, 1.0]])
    model = fit(x, y, validation=classes([30] * 3))
    assert model.evaluate(*classes([300] * 3)).accuracy > 0.97
    assert abs(model.audit.confusion[0, 1] - 0.7) < 0.1


def test_a_few_right_rows_do_not_hide_random_errors():
    x, y, true = noisy([200] * 3, 0.3)
    audit = fit(x, y, validation=classes([4] * 3)).audit
    assert ((audit.suspicion > 0.5) == (y != true)).double().mean() > 0.97


def test_the_report_says_that_it_counts_against_the_given_labels():
    x, y, true = noisy(rate=0.3)
    report = fit(x, y).report
    assert "against the given labels" in str(report)
    assert report.accuracy == pytest.approx((y == true).double().mean().item(), abs=0.03)


def test_familiarity_holds_its_level():
    x, y, _ = noisy([400] * 3, 0.3)
    model = fit(x, y)
    x_test, _ = classes([1000] * 3)
    assert 0.03 < (model.familiarity(x_test) < 0.05).double().mean() < 0.07
    # Wrong labels stretch each class over the middle between the classes, where no row lies.
    middle = x_test - 4.5 * torch.eye(6)[x_test.argmax(1)] + 1.5 * (torch.arange(6) < 3)
    plain = FlexibleQDA.from_data(x, y)
    assert (model.familiarity(middle) < 0.05).sum() > (plain.familiarity(middle) < 0.05).sum()


@pytest.mark.slow
@pytest.mark.parametrize("held_together", ["groups", "copies"])
def test_no_row_is_judged_by_a_model_that_saw_its_group_or_its_copies(held_together):
    """With many features, a model would learn a whole wrongly labelled group by heart."""
    x, true = classes([60] * 3, n=200, separation=8)
    y = labelled(true, even_errors(3, 0.2))
    x, y, true = (values.repeat_interleave(4, 0) for values in (x, y, true))
    options = {}
    if held_together == "groups":
        x = x + 0.8 * torch.randn_like(x)
        options["groups"] = torch.arange(180).repeat_interleave(4)
    suspicion = fit(x, y, **options).audit.suspicion
    assert suspicion[y != true].median() > 0.9 > 0.1 > suspicion[y == true].median()


def test_a_group_that_holds_a_whole_class_cannot_be_held_out_and_keeps_its_labels():
    groups, y = torch.arange(480) // 40, torch.arange(480) % 2
    y[:10] = 2
    audit = fit(torch.randn(480, 5) + 3 * torch.eye(3, 5)[y], y, groups=groups).audit
    assert torch.equal(audit.suspicion.isnan(), groups == 0)
    assert torch.equal(audit.suggested[:40], y[:40])


@pytest.mark.parametrize(
    ("sizes", "checked"),
    [([300] * 3, [200, 200, 0]), ([1800, 200], [100, 100]), ([300] * 3, [200, 0, 0])],
    ids=["a class is missing", "equally many of each", "one class"],
)
@pytest.mark.filterwarnings("ignore:too few rows")
def test_right_rows_that_were_picked_by_class_do_not_make_right_labels_look_wrong(sizes, checked):
    x, y = classes(sizes, separation=1.5)
    model = fit(x, y, validation=classes(checked, separation=1.5))
    assert (model.audit.suspicion > 0.5).double().mean() < 0.02
    close(model.priors, y.bincount() / len(y), 0.04)


def test_groups_may_come_with_validation_rows_only_under_the_option():
    x, y, true = noisy()
    options = {"groups": torch.arange(300) % 8, "validation": classes([20] * 3)}
    assert (fit(x, y, **options).audit.suggested == true).double().mean() > 0.97
    with pytest.raises(ValueError, match="give only one"):
        FlexibleQDA.from_data(x, y, **options)


def test_unlabelled_rows_serve_the_second_fit_alone():
    x, y, _ = noisy([30] * 3, n=40, separation=5)
    model = fit(x, y, unlabelled=classes([500] * 3, n=40, separation=5)[0])
    assert model.moved.any()
    assert torch.equal(model.audit.suspicion, fit(x, y).audit.suspicion)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"covariance_type": "diag"},
        {"covariance_type": "lowrank", "rank": 2, "linear": True},
        {"kernel": True, "normalize": True, "divergence": "kl"},
        {"covariance_estimator": "ledoit_wolf", "pooling": 0, "temperature": 1, "radius": 0.1},
    ],
)
def test_a_constructed_model_keeps_its_options(options):
    x, y, true = noisy()
    model = FlexibleQDA(6, 3, **options)
    shapes = {name: value.shape for name, value in model.state_dict().items()}
    with torch.inference_mode():
        model.fit(x, y, noisy_labels=True)
    assert shapes == {name: value.shape for name, value in model.state_dict().items()}
    assert model.temperature == options.get("temperature", model.temperature)
    assert (model.audit.suggested != true).sum() < (y != true).sum() / 4


def test_the_fit_draws_no_random_number_and_ignores_the_order_of_the_rows():
    x, y, _ = noisy()
    order = torch.randperm(len(y))
    before = torch.get_rng_state()
    model = fit(x, y)
    assert torch.equal(before, torch.get_rng_state())
    shuffled = fit(x[order], y[order])
    assert torch.equal(shuffled.audit.suspicion, model.audit.suspicion[order])
    assert torch.equal(shuffled(x), model(x))


def test_labels_that_say_nothing_leave_every_class_in_the_model():
    x = torch.randn(200, 5)
    model = fit(x, torch.arange(200) % 10)
    assert (model.priors > 0.02).all() and model.predict_proba(x).max() < 0.5


@pytest.mark.parametrize("n", [6, 12])
def test_equal_rows_of_a_binary_table_each_count_as_evidence(n):
    true = torch.arange(3000) % 2
    x = (torch.rand(3000, n) < 0.1 + 0.8 * true[:, None]).float()
    y = labelled(true, even_errors(2, 0.2))
    audit = fit(x, y).audit
    close(audit.confusion, even_errors(2, 0.2), 0.04)
    assert (audit.suggested == true).double().mean() > 0.98
