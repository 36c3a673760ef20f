"""Fill values, empty inputs, columns in other units and sparse labels."""

import pickle

import pytest
import torch

from torch_optlik import ClassStatistics, FlexibleQDA
from torch_optlik.sklearn import FlexibleQDAClassifier

from ..helpers import DOUBLE, FIXTURES, Operations, batches, blobs, close, randn

LEFT_OUT = "left out 1 training row unlike"


@pytest.mark.slow
@pytest.mark.parametrize("fill", [-9999, 65504, 1e10])
@pytest.mark.parametrize(("rows", "n", "scale"), [(3, 100, 1e-2), (40, 4, 10), (300, 30, 1)])
def test_a_row_of_fill_values_is_shown_and_left_out(fill, rows, n, scale):
    x, y = blobs([rows] * 3, n)
    x, position = scale * x, int(torch.randint(len(x), ()))
    others = torch.arange(len(x)) != position
    expected = FlexibleQDA.from_data(x[others], y[others])
    with pytest.warns(UserWarning, match=f"{LEFT_OUT}.*class {y[position]}, starts with") as caught:
        model = FlexibleQDA.from_data(torch.where(others[:, None], x, fill), y)
    assert f"{fill:g}" in str(caught[0].message) and LEFT_OUT[1:] in str(model.report)
    close(model(x), expected(x), 0)


@pytest.mark.parametrize("columns", [1, 6], ids=["one cell", "most cells"])
@pytest.mark.parametrize("kept_bytes", [0, 4000, 2**20])
@pytest.mark.filterwarnings("ignore:too few rows")
def test_a_corrupt_row_is_left_out_of_streamed_and_saved_statistics(columns, kept_bytes):
    (x, y), statistics = blobs([200] * 3, 8), ClassStatistics(8, 3, kept_bytes=kept_bytes)
    x[0, :columns] = 1e7
    for batch in batches(x.flip(0), y.flip(0), 100):
        statistics = ClassStatistics.from_state_dict(statistics.update(*batch).state_dict())
    with pytest.warns(UserWarning, match=LEFT_OUT):
        model = FlexibleQDA(8, 3).fit(statistics)
    close(model.head.loc, torch.stack([x[1:][y[1:] == c].mean(0) for c in range(3)]), 1e-6)


def test_a_wild_row_that_is_already_summed_is_refused():
    (x, y), small = blobs([200] * 3, 8), ClassStatistics(8, 3, kept_bytes=0)
    small.update(torch.full((1, 8), 1e10), y[:1]).update(x, y)
    with pytest.raises(ValueError, match="can no longer be left out"):
        FlexibleQDA.from_data(ClassStatistics(8, 3).update(x, y).merge(small))


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.02, 0.2])
@pytest.mark.parametrize("rectified", [False, True])
def test_the_zeros_of_empty_inputs_are_left_out(share, rectified):
    x, y = blobs([100] * 3, 128, separation=5)
    x, empty = x.relu() if rectified else x, torch.arange(300) < 300 * share
    with pytest.warns(UserWarning, match=f"left out {empty.sum()} training rows"):
        model = FlexibleQDA.from_data(x * ~empty[:, None], y)
    close(model.familiarity(x), FlexibleQDA.from_data(x[~empty], y[~empty]).familiarity(x), 0)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n", [1, 3, 40])
@pytest.mark.parametrize("rows", [12, 2000])
def test_heavy_tails_rare_flags_and_far_classes_stay_in(n, rows):
    y, noise = torch.arange(rows) % 2, randn(rows, n)
    far_class = (torch.arange(rows) < 2).long()
    for x, labels in (
        (noise.mul(1.5).exp(), y),
        (torch.distributions.StudentT(2.0).sample((rows, n)), y),
        ((noise > 2).double(), y),
        ((noise > 1.5) * randn(rows, n).mul(1.5).add(8).exp(), y),
        (noise + 1e6 * far_class[:, None], far_class),
    ):
        assert "eft out" not in str(FlexibleQDA(n, 2, covariance_type="diag").fit(x, labels).report)


@pytest.mark.slow
@pytest.mark.parametrize("each", [1, 2, 5])
@pytest.mark.parametrize(("columns", "scale"), [(1, 1e6), (3, 30), (12, 1e3)])
@pytest.mark.filterwarnings("ignore:too few rows")
def test_a_few_columns_in_other_units_do_not_decide(each, columns, scale):
    y = torch.arange(1000) % 20
    x, train = randn(1000, 128) + 0.7 * randn(20, 128)[y], slice(20 * each)
    wider = torch.cat([x, scale * (5 + randn(1000, columns))], 1)[:, torch.randperm(128 + columns)]
    plain, found = (FlexibleQDA.from_data(r[train], y[train]).evaluate(r, y) for r in (x, wider))
    assert found.accuracy > plain.accuracy - 0.05


@pytest.mark.filterwarnings("ignore:there are no rows")
@pytest.mark.parametrize("labels", [[0, 7, 20, 2000], [500, 3, 501, 40]])
def test_sparse_labels_cost_only_their_place_in_the_model(labels):
    (x, y), labels = blobs([8] * 4, 40, dtype=DOUBLE), torch.tensor(labels)
    with Operations() as operations:
        model = FlexibleQDA.from_data(x, labels[y], dtype=DOUBLE)
    assert operations.largest <= max(40 * (labels.max() + 1), 2**15)
    dense = FlexibleQDA.from_data(
        x, labels.argsort().argsort()[y], covariance_type="tied", dtype=DOUBLE
    )
    close(model.predict_proba(x)[:, labels.sort().values], dense.predict_proba(x))
    close(model.familiarity(x), dense.familiarity(x))


def test_labels_too_sparse_for_memory_are_named():
    x, y = blobs([8] * 2, 400)
    with pytest.raises(MemoryError, match="labels up to 10000000.*number the labels"):
        FlexibleQDA.from_data(x, 10**7 * y)


@pytest.mark.parametrize(("n", "cells", "scale"), [(2, 2, 30), (4, 1, 1), (1, 1, 1)])
def test_a_fill_value_is_found_in_few_columns_too(n, cells, scale):
    x, y = scale * (3 + randn(300, n)), torch.arange(300) % 2
    x[7, :cells] = -9999
    with pytest.warns(UserWarning, match=LEFT_OUT):
        FlexibleQDA.from_data(x, y)


@pytest.mark.filterwarnings("error", "ignore:too few rows")
def test_a_far_row_stays_if_it_is_its_class_or_lies_with_it():
    x, y = blobs([50, 50], 3)
    x[y == 1] += torch.tensor([1e5, 2e5, 3e5])
    lone = (y == 0) | (torch.arange(100) == y.argmax())
    assert FlexibleQDA.from_data(x[lone], y[lone], priors=[1, 1]).predict(x).equal(y)
    assert "eft out" not in str(FlexibleQDA.from_data(x, y, validation=(x[lone], y[lone])).report)


@pytest.mark.filterwarnings("error:left out")
@pytest.mark.parametrize("kept_bytes", [4000, 2**20])
def test_wild_rows_can_be_kept(kept_bytes):
    (x, y), options = blobs([100] * 3, 8, dtype=DOUBLE), {"kept_bytes": kept_bytes}
    x[0] = -9999
    with pytest.warns(UserWarning, match='wild_rows="keep"'):
        FlexibleQDA.from_data(x, y, **options)
    options["wild_rows"] = "keep"
    statistics = pickle.loads(pickle.dumps(ClassStatistics(8, 3, **options).update(x, y)))
    for means in (
        FlexibleQDA(8, 3, dtype=DOUBLE, **options).fit(x, y, validation=(x, y)).head.loc,
        FlexibleQDA(8, 3, dtype=DOUBLE).fit(statistics).head.loc,
        FlexibleQDAClassifier(**options).fit(x, y).means_,
    ):
        close(means, torch.stack([x[y == c].mean(0) for c in range(3)]))


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("kept_bytes", [8000, 2**20])
def test_the_estimators_means_leave_wild_rows_out(normalize, kept_bytes):
    x, y = blobs([100] * 3, 8, dtype=DOUBLE)
    x[0] = -9999
    with pytest.warns(UserWarning, match="left out 1 training row"):
        model = FlexibleQDAClassifier(normalize=normalize, kept_bytes=kept_bytes).fit(x, y)
    close(model.means_, torch.stack([x[1:][y[1:] == c].mean(0) for c in range(3)]))


def test_statistics_that_differ_on_wild_rows_do_not_merge():
    with pytest.raises(ValueError, match="wild_rows='keep', but wild_rows='drop'"):
        ClassStatistics(2, 2).merge(ClassStatistics(2, 2, wild_rows="keep"))
    for kind in ClassStatistics, FlexibleQDA:
        with pytest.raises(ValueError, match="wild_rows must be one of 'drop', 'keep'"):
            kind(2, 2, wild_rows=True)


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
@pytest.mark.parametrize("version", [2, 3])
def test_what_was_saved_before_the_two_options_has_their_defaults(version):
    saved = torch.load(FIXTURES / f"format_{version}.pt", weights_only=False)
    estimator, (x, y) = saved["estimator"], (saved["x"].clone(), saved["y"])
    assert (estimator.rule, estimator.wild_rows) == ("auto", "drop")
    assert saved["statistics"].wild_rows == estimator.statistics_.wild_rows == "drop"
    x[0] = -9999
    with pytest.warns(UserWarning, match=LEFT_OUT):
        assert "paper" not in str(saved["model"].fit(x, y).report)


def payments(rows):
    """2% are fraud. Two in five of those have a huge amount, and the others an odd column."""
    x, y = randn(rows, 6), (torch.rand(rows) < 0.02).long()
    huge = (y == 1) & (torch.rand(rows) < 0.4)
    x[:, 0] = torch.where(huge, 2e5 * (1 + torch.rand(rows)), (3 + 0.4 * x[:, 0]).exp())
    x[:, 1] += 2.5 * y * ~huge
    return x, y, huge


@pytest.mark.slow
@pytest.mark.parametrize("validates", [False, True])
@pytest.mark.parametrize("kept_bytes", [2**16, 2**20])
def test_far_rows_that_go_with_a_label_stay_but_a_fill_among_them_goes(validates, kept_bytes):
    found = []
    for _ in range(3):
        (x, y, _), (*validation, _), (rows, labels, huge) = map(payments, (3000, 400, 3000))
        x[y.argmax()], validation = -99999, validation if validates else None
        with pytest.warns(UserWarning, match=LEFT_OUT) as caught:
            model = FlexibleQDA.from_data(x, y, validation=validation, kept_bytes=kept_bytes)
        assert len(caught) == 1 and model.predict(rows[labels == 0]).double().mean() < 0.01
        found.append(model.predict(rows[huge]))
    assert torch.cat(found).double().mean() > 0.95


@pytest.mark.parametrize("fills", [[0, 0, 4], [60, 20, 1]])
@pytest.mark.parametrize("columns", [1, 4])
def test_a_few_fills_in_a_rare_class_or_many_in_several_classes_go(fills, columns):
    x, y = blobs([2000, 600, 30], 4)
    for c, count in enumerate(fills):
        x[(y == c).nonzero()[:count, 0], :columns] = -99999
    with pytest.warns(UserWarning, match=f"left out {sum(fills)} training rows"):
        FlexibleQDA(4, 3).fit(x, y)


def test_copies_of_one_corrupt_row_are_no_evidence():
    x, y = blobs([2000, 30], 4)
    x[(y == 1).nonzero()[:12, 0]] = torch.tensor([1e7, 1, 2, 3])
    with pytest.warns(UserWarning, match="left out 12 training rows"):
        FlexibleQDA(4, 2).fit(x, y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "columns", "signal", "rows", "options"),
    [
        (44, 4, "spread", 600, {}),
        (44, 1, "spread", 300, {}),
        (44, 2, "correlation", 600, {}),
        (100, 50, "mean", 24, {}),
        (100, 3, "mean", 60, {"normalize": True, "linear": True}),
    ],
)
def test_columns_in_small_units_tell_as_much(n, columns, signal, rows, options):
    """Only those columns tell the classes apart."""
    y, found = torch.arange(1500) % 2, []
    for _ in range(3):
        x = randn(1500, n)
        if signal == "spread":
            x[:, :columns] *= 1 + 4 * y[:, None]
        elif signal == "correlation":
            x[:, 0] = 0.95 * x[:, 1] * (2 * y - 1) + 0.3 * x[:, 0]
        else:
            x[:, :columns] += 4 * y[:, None] / columns**0.5
        for unit in 1, 1e-1, 1e-4, 1e-13:
            z = x * torch.where(torch.arange(n) < columns, unit, 1)
            model = FlexibleQDA.from_data(z[:rows], y[:rows], **options)
            found.append(model.evaluate(z[rows:], y[rows:]).accuracy)
    same, *small = torch.tensor(found).view(3, 4).mean(0)
    assert same > 0.6 and min(small) > same - 0.02


def test_a_corrupt_cell_is_found_in_a_column_of_small_units():
    x, y = blobs([100] * 2, 5, dtype=DOUBLE)
    x[:, 0] *= 1e-13
    x[7, 0] = 1e-6
    with pytest.warns(UserWarning, match=LEFT_OUT):
        FlexibleQDA.from_data(x, y)


def test_the_report_names_a_dead_unit():
    x, y = blobs([100] * 2, 40)
    x[:, 5] = 1e-8 * torch.randn(200)
    assert "Left out column 5," in str(FlexibleQDA.from_data(x, y).report)
