"""The heads beside `nn.Linear` under ordinary recipes: fresh, after a fit, and under a sigmoid."""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from sklearn.metrics import average_precision_score
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, one_hot

from torch_optlik import FisherRaoHead, FlexibleQDA, KLHead, LogOddsHead
from torch_optlik.functional import class_moments

from .embedding_sets import Embeddings, load, parse
from .report import print_table

Data = tuple[Tensor, Tensor, Tensor, Tensor]  # training rows and targets, then test ones
Make = Callable[[int, int], nn.Module]
Results = Iterator[tuple[str, list[tuple[float, float]]]]  # a head, and its figures by recipe
ROWS, COLUMNS, WIDTH, NARROW, EPOCHS = 3000, 256, 128, 16, 5
RECIPES: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "AdamW 0.001": partial(torch.optim.AdamW, lr=0.001, fused=True),
    "AdamW 0.01": partial(torch.optim.AdamW, lr=0.01, fused=True),
    "SGD 0.01": partial(torch.optim.SGD, lr=0.01, momentum=0.9, fused=True),
    "SGD 0.1": partial(torch.optim.SGD, lr=0.1, momentum=0.9, fused=True),
}
# A fresh FlexibleQDA is a FisherRaoHead with a constant added, so it needs no rows of its own.
HEADS: dict[str, Make] = {"nn.Linear": nn.Linear} | {
    f"{kind.__name__}, {structure}": partial(kind, covariance_type=structure)
    for structure in ("diag", "tied", "lowrank", "full")
    for kind in (FisherRaoHead, KLHead)
}
HEADS["FisherRaoHead, lowrank, radius 0"] = partial(
    FisherRaoHead, radius=0, covariance_type="lowrank"
)
HEADS["LogOddsHead"] = LogOddsHead


def figures(model: nn.Module, x: Tensor, y: Tensor) -> tuple[float, float]:
    """Percent correct and log loss; for several labels a row, mean average precision and loss."""
    with torch.no_grad():
        logits = model.eval()(x)
    if not logits.isfinite().all():
        return np.nan, np.nan
    if y.is_floating_point():
        return 100 * average_precision_score(y, logits), _loss(logits, y).item()
    return 100 * (logits.argmax(1) == y).double().mean().item(), _loss(logits, y).item()


def _loss(logits: Tensor, y: Tensor) -> Tensor:
    return (binary_cross_entropy_with_logits if y.is_floating_point() else cross_entropy)(logits, y)


def under_each_recipe(start: nn.Module, data: Data, seed: int) -> list[tuple[float, float]]:
    """In batches of 64 on a cosine schedule, which are the same for every head."""
    (x, y, *test), found = data, []
    order = torch.Generator().manual_seed(seed)
    epochs = (torch.randperm(len(x), generator=order) for _ in range(EPOCHS))
    batches = [batch for epoch in epochs for batch in epoch.split(64)]
    for make_optimiser in RECIPES.values():
        model = copy.deepcopy(start).train()
        optimiser = make_optimiser(model.parameters())
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, len(batches))
        for batch in batches:
            optimiser.zero_grad()
            _loss(model(x[batch]), y[batch]).backward()
            optimiser.step()
            schedule.step()
        found.append(figures(model, *test))
    return found


def drawn(data: Embeddings, columns: int | None, standardise: bool) -> Data:
    rows, test = (torch.randperm(len(y))[:ROWS] for y in (data.y, data.y_test))
    x, y, x_test, y_test = map(torch.from_numpy, data[:4])
    x, x_test = x[rows, :columns], x_test[test, :columns]
    center, deviation = (x.mean(0), x.std(0) + 1e-6) if standardise else (0, 1)
    return (x - center) / deviation, y[rows], (x_test - center) / deviation, y_test[test]


def frozen(source: Embeddings, seed: int) -> Results:
    data = drawn(source, COLUMNS, False)
    for name, make in HEADS.items():
        yield name, under_each_recipe(make(data[0].shape[1], source.n_classes), data, seed)


def body(source: Embeddings, seed: int) -> Results:
    data = drawn(source, None, True)
    layers = nn.Linear(data[0].shape[1], WIDTH), nn.BatchNorm1d(WIDTH), nn.ReLU()
    for name, make in HEADS.items():
        network = nn.Sequential(*layers, make(WIDTH, source.n_classes))
        yield name, under_each_recipe(network, data, seed)


def narrow(source: Embeddings, seed: int) -> Results:
    """On the strongest axes, at a mean variance of 1; then behind a plain body."""
    x, y, x_test, y_test = data = drawn(source, COLUMNS, True)
    axes = torch.linalg.svd(x, full_matrices=False).Vh[:NARROW].T
    axes /= (x @ axes).std()
    layers = nn.Linear(x.shape[1], axes.shape[1]), nn.ReLU()
    places = {"frozen": ((), (x @ axes, y, x_test @ axes, y_test)), "body": (layers, data)}
    for place, (before, rows) in places.items():
        for name in "nn.Linear", *(name for name in HEADS if name.endswith(("diag", "full"))):
            network = nn.Sequential(*before, HEADS[name](axes.shape[1], source.n_classes))
            yield f"{place}: {name}", under_each_recipe(network, rows, seed)


def sigmoid(source: Embeddings, seed: int) -> Results:
    """Each row is the mean of two, and has both their labels."""

    def mixed(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        labels = one_hot(y, source.n_classes).float()
        return (x + x.roll(1, 0)) / 2, labels.maximum(labels.roll(1, 0))

    x, y, x_test, y_test = drawn(source, COLUMNS, False)
    data = *mixed(x, y), *mixed(x_test, y_test)
    for name in "nn.Linear", "LogOddsHead", "FisherRaoHead, lowrank":
        yield name, under_each_recipe(HEADS[name](x.shape[1], source.n_classes), data, seed)


def fitted(source: Embeddings, seed: int) -> Results:
    x, y, x_test, y_test = standard = drawn(source, WIDTH, True)
    small, sizes = (x / 40, y, x_test / 40, y_test), (x.shape[1], source.n_classes)
    tied: dict[str, Any] = {"covariance_type": "tied"}
    low_rank = partial(FlexibleQDA, *sizes, covariance_type="lowrank")
    starts = {
        "from_data, at a deviation of 1/40": (FlexibleQDA.from_data(*small[:2]), small),
        "fit, lowrank": (low_rank().fit(x, y), standard),
        "fit, lowrank, at a deviation of 1/40": (low_rank().fit(*small[:2]), small),
        "from_moments, tied": (
            KLHead.from_moments(*class_moments(x, y, sizes[1], **tied), **tied),
            standard,
        ),
    }
    for name, (model, data) in starts.items():
        yield f"{name}: untrained", [figures(model, *data[2:])] * len(RECIPES)
        yield f"{name}: trained on", under_each_recipe(model, data, seed)


PARTS = {part.__name__: part for part in (frozen, body, narrow, sigmoid, fitted)}


def main(arguments: list[str] | None = None) -> None:
    options = parse(__doc__, arguments, *PARTS)
    found: dict[str, list[Any]] = {}
    for source in load(options.folder).values():
        for seed in range(options.draws):
            torch.manual_seed(seed)
            for name, by_recipe in PARTS[options.part](source, seed):
                found.setdefault(name, []).append(by_recipe)
    rows = []
    for name, runs in found.items():
        means = np.mean(runs, 0)
        rows.append([name, *("{:.1f} / {:.3f}".format(*cell) for cell in (*means, means.mean(0)))])
    print_table("In the mean of the sets and the seeds", ["head", *RECIPES, "mean"], rows)


if __name__ == "__main__":
    main()
