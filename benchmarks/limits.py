"""Generated data on which the package does badly, each beside a peer and a remedy."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from torch import Tensor, nn

from torch_optlik import FisherRaoHead
from torch_optlik.functional import class_moments
from torch_optlik.sklearn import FlexibleQDAClassifier

from .recipes import figures
from .report import print_table

Data = tuple[Tensor, Tensor]
Results = list[tuple[float, float]]  # of ours, the peer, and ours with the remedy


def clusters(n_classes: int, n: int, spacing: float) -> Callable[[int], Data]:
    """It draws so many rows of Gaussians with unit variances, whose means are about that long."""
    loc = spacing * torch.randn(n_classes, n) / n**0.5

    def draw(rows: int) -> Data:
        y = torch.arange(rows) % n_classes
        return torch.randn(rows, n) + loc[y], y

    return draw


def tested(model: Any, train: Data, test: Data, **options: Any) -> tuple[float, float]:
    x, y = (part.numpy() for part in test)
    proba = model.fit(*(part.numpy() for part in train), **options).predict_proba(x)
    return 100 * np.mean(proba.argmax(1) == y), log_loss(y, proba)


def _after_sgd(
    layers: list[nn.Module], train: Data, test: Data, rate: float, steps: int
) -> tuple[float, float]:
    network = nn.Sequential(*layers)
    optimiser = torch.optim.SGD(network.parameters(), rate, momentum=0.9)
    for batch in torch.randperm(64 * steps).remainder(len(train[0])).split(64):
        optimiser.zero_grad()
        nn.functional.cross_entropy(network(train[0][batch]), train[1][batch]).backward()
        optimiser.step()
    return figures(network, *test)


def fast_recipe() -> Results:
    """64 features are the fewest on which a fresh full head has no brake."""
    draw = clusters(10, 256, 5)
    train, test = ((3 * x.relu(), y) for x, y in (draw(1280), draw(2000)))
    tops: list[list[nn.Module]] = [
        [nn.ReLU(), FisherRaoHead(64, 10)],
        [nn.ReLU(), nn.Linear(64, 10)],
        [nn.BatchNorm1d(64), nn.ReLU(), FisherRaoHead(64, 10)],
    ]
    return [_after_sgd([nn.Linear(256, 64), *top], train, test, 0.1, 100) for top in tops]


def differing_covariances() -> Results:
    """The classes share their mean, and a narrow head's brake slows what tells them apart."""
    y, roots = torch.arange(4000) % 3, torch.eye(16) + 0.15 * torch.randn(3, 16, 16)
    x = (roots[y] @ torch.randn(4000, 16, 1)).squeeze(2)
    train, test = (x[:2000], y[:2000]), (x[2000:], y[2000:])
    started = FisherRaoHead.from_moments(*class_moments(*train, 3, pooling=0, shrinkage=0))
    return [
        _after_sgd([FisherRaoHead(16, 3)], train, test, 0.01, 100),
        tested(QuadraticDiscriminantAnalysis(), train, test),
        _after_sgd([started], train, test, 0.01, 100),
    ]


def trained_backbone() -> Results:
    """Training draws each class's rows together, here to a tenth of their spread."""
    draw = clusters(10, 100, 4)
    (x, y), test = draw(80), draw(2000)
    train = x.view(8, 10, 100).mean(0)[y].lerp(x, 0.1), y
    return [
        tested(FlexibleQDAClassifier(), train, test),
        tested(LogisticRegression(), train, test),
        tested(FlexibleQDAClassifier(), train, test, validation=draw(50)),
    ]


def growing_column() -> Results:
    x, y = clusters(3, 8, 2)(6000)
    x = torch.cat([x, torch.arange(6000.0)[:, None]], 1)
    train, test = (x[:300], y[:300]), (x[-2000:], y[-2000:])
    return [
        tested(FlexibleQDAClassifier(), train, test),
        tested(RandomForestClassifier(random_state=0), train, test),
        tested(FlexibleQDAClassifier(), *((x[:, :-1], y) for x, y in (train, test))),
    ]


def chequerboard() -> Results:
    """Two of the five columns tell the class."""
    x = 3 * torch.rand(2400, 5)
    y = x[:, :2].long().sum(1) % 2
    score = partial(tested, train=(x[:400], y[:400]), test=(x[400:], y[400:]))
    return [score(FlexibleQDAClassifier()), score(RandomForestClassifier(random_state=0))]


CASES = fast_recipe, differing_covariances, trained_backbone, growing_column, chequerboard


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=10, help="of each case's data")
    draws, rows = parser.parse_args(arguments).draws, []
    for case in CASES:
        torch.manual_seed(0)
        means = np.mean([case() for _ in range(draws)], 0)
        rows.append([case.__name__, *("{:.1f} / {:.3f}".format(*cell) for cell in means)])
    print_table(f"In the mean of {draws} draws", ["case", "ours", "peer", "with the remedy"], rows)


if __name__ == "__main__":
    main()
