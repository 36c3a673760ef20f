"""The audit's positions, its printed form, and where it is kept."""

import io
import pickle
import warnings

import pytest
import torch
from torch import nn
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, TensorDataset

from torch_optlik import FisherRaoHead, FlexibleQDA, LabelAudit

from ...helpers import close
from .data import noisy


def audit_of(data, y=None, **options):
    return FlexibleQDA.from_data(data, y, noisy_labels=True, **options).audit


def same(first, second):
    names = "suspicion", "suggested", "ranking", "confusion"
    return all(
        getattr(first, n).nan_to_num(-1).equal(getattr(second, n).nan_to_num(-1)) for n in names
    )


def test_the_ranking_puts_the_wrong_rows_first():
    x, y, true = noisy()
    audit = audit_of(x, y)
    assert isinstance(audit, LabelAudit)
    assert sorted(audit.ranking.tolist()) == list(range(300))
    assert (audit.suspicion[audit.ranking].diff() <= 0).all()
    is_wrong = y != true
    assert is_wrong[audit.ranking[: is_wrong.sum()]].double().mean() > 0.95


@pytest.mark.slow
def test_a_loader_a_backbone_and_tokens_give_the_positions_of_whole_rows():
    x, y, _ = noisy()
    expected = audit_of(x, y)
    with warnings.catch_warnings(action="error"):
        assert same(audit_of(DataLoader(TensorDataset(x, y), 32)), expected)
    assert same(audit_of(x.view(300, 2, 3), y, backbone=nn.Flatten()), expected)
    assert same(audit_of(x.view(30, 10, 6), y.view(30, 10)), expected)


def test_a_loader_may_reuse_its_buffers():
    x, y, _ = noisy()

    def batches():
        rows, labels = torch.empty(50, 6), torch.empty(50, dtype=torch.long)
        for start in range(0, 300, 50):
            yield rows.copy_(x[start : start + 50]), labels.copy_(y[start : start + 50])

    audit, expected = audit_of(batches()), audit_of(x, y)
    assert same(audit, expected) and str(audit) == str(expected)


def test_a_loader_that_shuffles_gets_a_warning():
    rows = TensorDataset(*noisy()[:2])
    sampler = BatchSampler(RandomSampler(rows), 32, drop_last=False)
    for loader in DataLoader(rows, 32, shuffle=True), DataLoader(rows, batch_sampler=sampler):
        with pytest.warns(UserWarning, match="the loader shuffles"):
            audit_of(loader)


def test_rows_that_were_ignored_left_out_or_never_held_out_rank_last():
    x, y, true = noisy()
    y[[3, 200]] = -100
    x[3] = torch.nan
    x[7] = 1e9
    y[11] = 4  # This class has one row, and class 3 has none.
    with pytest.warns(UserWarning) as warned:
        audit = audit_of(x, y)
    assert any("left out 1 training row" in str(warning.message) for warning in warned)
    unjudged = [3, 7, 11, 200]
    assert audit.suspicion.isnan().nonzero()[:, 0].tolist() == unjudged
    assert audit.ranking[-4:].tolist() == unjudged
    assert torch.equal(audit.suggested[unjudged], y[unjudged])
    assert (audit.suggested == true).sum() > 288
    close(audit.confusion[3], torch.eye(5)[3])
    close(audit.confusion.sum(1), torch.ones(5))


def test_copies_of_a_row_are_judged_each_under_its_own_label():
    x, y, true = noisy()
    x = torch.cat([x, x[:1].expand(3, -1)])
    y = torch.cat([y, torch.stack([true[0], true[0], (true[0] + 1) % 3])])
    audit = audit_of(x, y)
    assert audit.suspicion[300] == audit.suspicion[301] < 0.1 < 0.9 < audit.suspicion[302]


@pytest.mark.parametrize("y", [[0, 1, 2], [0, 0, 0]], ids=["one row a class", "one class"])
def test_labels_that_cannot_be_checked_are_kept_with_a_warning(y):
    x, y = torch.randn(3, 4), torch.tensor(y)
    with pytest.warns(UserWarning) as warned:
        model = FlexibleQDA.from_data(x, y, noisy_labels=True)
        plain = FlexibleQDA.from_data(x, y)
    assert any("to check any label" in str(warning.message) for warning in warned)
    assert model.audit.suspicion.isnan().all() and torch.equal(model.audit.suggested, y)
    assert str(model.audit) == "Checked the labels of 0 of the 3 rows."
    assert torch.equal(model(x), plain(x))


def test_it_prints_the_worst_rows_and_the_commonest_mistakes():
    x, _, y = noisy()
    y[(y == 2).nonzero()[:25, 0]] = 0
    audit = audit_of(x, y)
    _, suspects, mistakes = str(audit).split("\n\n")
    assert suspects.splitlines()[1].split()[:3] == [str(audit.ranking[0].item()), "0", "2"]
    true_class, label, count = mistakes.splitlines()[1].split()
    assert (true_class, label) == ("2", "0") and abs(int(count) - 25) <= 2
    assert f"<td>{audit.ranking[0]}</td><td>0</td><td>2</td>" in audit._repr_html_()


def test_a_pickle_holds_it_as_plain_values_and_a_state_does_not():
    x, y, _ = noisy()
    model = FlexibleQDA(6, 3).fit(x, y, noisy_labels=True)
    assert b"LabelAudit" not in pickle.dumps(model)
    torch.save(model, file := io.BytesIO())
    with torch.serialization.safe_globals([FlexibleQDA, FisherRaoHead]):
        loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert same(loaded.audit, model.audit) and str(loaded.audit) == str(model.audit)
    assert model.state_dict().keys() == FlexibleQDA(6, 3).state_dict().keys()


@pytest.mark.parametrize("change", ["fit", "load", "reset"])
def test_it_goes_with_the_values_that_it_describes(change):
    x, y, _ = noisy()
    model = FlexibleQDA(6, 3)
    assert model.audit is None
    model.fit(x, y, noisy_labels=True)
    if change == "fit":
        model.fit(x, y)
    elif change == "load":
        model.load_state_dict(FlexibleQDA(6, 3).state_dict())
    else:
        model.reset_parameters()
    assert model.audit is None
