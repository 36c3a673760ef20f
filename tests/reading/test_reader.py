"""Batches and backbones as other people's code has them."""

import collections
import functools
import itertools
import math

import datasets
import loralib
import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from transformers.modeling_outputs import BaseModelOutputWithPooling

from torch_optlik import ClassStatistics, FlexibleQDA
from torch_optlik.sklearn import FlexibleQDAClassifier

from ..helpers import DOUBLE, assert_same_state, batches, blobs, close, snapshot

Named = collections.namedtuple("Named", "label rows")
Pair = collections.namedtuple("Pair", "rows target")


@pytest.fixture
def data():
    return blobs([20, 20, 20], 4, dtype=DOUBLE)


def fitted(*data, **options):
    return FlexibleQDA(4, 3, dtype=DOUBLE).fit(*data, **options)


def padded(x, y, ignored):
    """As tokens (6, 12, 4), of which the last two in each text are padding."""
    x = torch.cat([x.view(6, 10, 4), torch.full((6, 2, 4), math.nan)], 1)
    return x, torch.cat([y.view(6, 10), torch.full((6, 2), ignored)], 1)


FORMS = {
    "arrays": lambda x, y: ((x.numpy(), y.numpy()), {}),
    "lists": lambda x, y: ((x.tolist(), y.tolist()), {}),
    "frame": lambda x, y: ((pd.DataFrame(x.numpy()), pd.Series(y.numpy(), dtype="Int64")), {}),
    "with ids": lambda x, y: (([(x, y, torch.arange(60), ["a"] * 60)],), {}),
    "named tuple": lambda x, y: (([Pair(x, y)],), {}),
    "labels first": lambda x, y: (([Named(y, x)],), {}),
    "mapping": lambda x, y: (([{"features": x, "label": y}],), {}),
    "keywords": lambda x, y: (
        ([{"labels": y, "a": x / 2, "b": 2}],),
        {"backbone": lambda b, a: a * b},
    ),
    "whole mapping": lambda x, y: (({"a": x}, y), {"backbone": lambda a: a}),
    "tuple output": lambda x, y: ((x, y), {"backbone": lambda x: (x.sum(), x, None)}),
    "pooled maps": lambda x, y: ((x, y), {"backbone": lambda x: x[..., None, None]}),
    "Hugging Face output": lambda x, y: (
        (x, y),
        {"backbone": lambda x: BaseModelOutputWithPooling(x[:, None].repeat(1, 7, 1), x)},
    ),
    "pixels": lambda x, y: ((x.view(2, 5, 6, 4), y.view(2, 5, 6)), {}),
    "tokens": lambda x, y: (padded(x, y, -100), {}),
    "tokens, 255": lambda x, y: (padded(x, y, 255), {"ignore_index": 255}),
    "one-hot": lambda x, y: ((x, nn.functional.one_hot(y)), {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.filterwarnings("error")
def test_every_form_gives_the_plain_model_and_evaluation(form, data):
    (arguments, options), expected = FORMS[form](*data), fitted(batches(*data))
    close(fitted(*arguments, **options)(data[0]), expected(data[0]))
    close(expected.evaluate(*arguments, **options), expected.evaluate(batches(*data)))
    found = FlexibleQDA.from_data(*arguments, **options)
    close(found(data[0]), FlexibleQDA.from_data(*data)(data[0]))


def test_bool_and_nullable_columns_are_numbers_and_a_missing_value_is_refused(data):
    x, y = data
    frame = pd.DataFrame(x[:, :2].numpy()).assign(flag=(x[:, 2] > 0).numpy())
    frame["count"] = pd.array(np.arange(60) % 7, dtype="Int64")
    x = torch.tensor(frame.to_numpy(float))
    close(fitted(frame, y).predict_proba(frame), fitted(x, y).predict_proba(x))
    frame.loc[3, "count"] = pd.NA
    with pytest.raises(ValueError, match="nan in row 3, column 3"):
        fitted(frame, y)


def test_a_soft_label_counts_for_each_class_by_its_share(data):
    x, shares = data[0], (3 * torch.randn(60, 3, dtype=DOUBLE)).softmax(1)
    model = fitted(x, shares)
    close(model.head.loc, shares.T @ x / shares.sum(0)[:, None])
    close(model.priors, shares.mean(0))
    close(model.evaluate(x, shares).log_loss, nn.functional.cross_entropy(model(x), shares))
    stats = ClassStatistics(4, 3).update(
        x.repeat(3, 1), torch.arange(180) // 60, shares.T.flatten()
    )
    close(model(x), fitted(stats)(x), 1e-6)


@pytest.mark.parametrize(("rows", "labels"), [(128, 130), (130, 128)])
def test_labels_of_another_length_are_refused_before_the_backbone_runs(rows, labels):
    """Whole data are cut into batches of 128, so spare labels would be dropped unseen."""
    seen = []

    def backbone(x):
        seen.append(x)
        return x

    with pytest.raises(ValueError, match=f"y must have one entry for each of {rows} rows; got"):
        fitted(torch.randn(rows, 4), torch.arange(labels) % 3, backbone=backbone)
    assert not seen


def test_a_third_item_that_looks_like_weights_gets_a_warning(data):
    with pytest.warns(UserWarning, match="looks like weights.*ClassStatistics"):
        fitted([(*data, torch.rand(60))])


@pytest.mark.parametrize(
    "backbone", [lambda x: (x, x), lambda x: x[:, :, None].repeat(1, 1, 2), lambda x: None]
)
def test_an_output_without_one_clear_reading_blames_the_backbone(backbone, data):
    with pytest.raises(ValueError, match="the backbone must return features.*backbone=lambda"):
        fitted(*data, backbone=backbone)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda net: net.forward,
        lambda net: functools.partial(nn.Sequential.forward, net),
        lambda net: lambda x: net(x),
        lambda net: lambda x, hidden={"net": net}: hidden["net"].forward(x),
    ],
    ids=["method", "partial", "lambda", "out of sight"],
)
def test_a_network_inside_a_callable_runs_in_eval_mode(wrap, data):
    net = nn.Sequential(nn.BatchNorm1d(4), nn.Dropout()).double()
    before, model = snapshot(net), fitted(*data, backbone=wrap(net))
    assert all(module.training for module in net.modules())
    assert_same_state(net, before)
    close(model(data[0]), fitted(net.eval()(data[0]), data[1])(data[0]))


def test_a_lora_layer_is_unmerged_again(data):
    layer = loralib.Linear(4, 4, r=2).double()
    fitted(*data, backbone=layer)(layer(data[0])).sum().backward()
    assert not layer.merged and layer.lora_B.grad.any()


def test_keywords_and_named_tuples_reach_the_backbones_device(data):
    class Elsewhere(nn.Linear):
        def forward(self, pair):
            assert pair.rows.is_meta
            return data[0]

    pair, backbone = Pair(data[0], None), Elsewhere(1, 1, device="meta")
    for batch in (pair, data[1]), {"pair": pair, "labels": data[1]}:
        close(fitted([batch], backbone=backbone)(data[0]), fitted(*data)(data[0]))


def rows_in_every_form(x):
    series = pd.Series(list(x.numpy()), index=range(len(x), 0, -1))
    column = datasets.Dataset.from_dict({"rows": x.tolist()})
    lists = list(x.bfloat16()), list(x.clone().requires_grad_()), [list(row) for row in x]
    others = series, series.map(torch.tensor), x.numpy().astype(object), x.bfloat16()
    return column["rows"], column.with_format("torch")["rows"], *lists, *others


@pytest.mark.slow
def test_anything_like_an_array_serves_for_every_argument_of_both_interfaces():
    x, y = blobs([8, 8], 3)
    x, options = x.bfloat16().float(), {"covariance_type": "tied", "linear": False, "kernel": False}
    columns = datasets.Dataset.from_dict({"y": y.tolist()})["y"], list(y), y.numpy().astype(object)

    def answers(x, y):
        for more in {"unlabelled": x, "groups": [*range(8)] * 2}, {"validation": (x, y)}:
            model = FlexibleQDA.from_data(x, y, **more, **options)
            yield model.predict_proba(x).tolist(), model.evaluate(x, y).log_loss
            estimator = FlexibleQDAClassifier(**options).fit(x, y, **more)
            yield estimator.predict_proba(x), estimator.familiarity(x)

    expected = list(answers(x, y))
    for form in zip(rows_in_every_form(x), itertools.cycle(columns)):
        for found, wanted in zip(answers(*form), expected, strict=True):
            close(found[0], wanted[0], 1e-5)
            close(found[1], wanted[1], 0.07)  # a coarser type may tip a row over a knot


def test_the_backbone_gets_a_column_of_texts_in_batches(data):
    x, y = data
    texts = datasets.Dataset.from_dict({"text": [str(row) for row in range(len(x))]})["text"]
    model = fitted(texts, y, unlabelled=texts, backbone=lambda some: x[[*map(int, some)]])
    close(model(x), fitted(x, y, unlabelled=x)(x))
