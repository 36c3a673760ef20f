"""Classes that arrive in ten steps: what it costs to keep few of their rows, or none."""

import time
import warnings
from functools import partial
from typing import Any, Protocol

import numpy as np
import torch
from scipy.special import softmax
from sklearn.covariance import shrunk_covariance

from torch_optlik import ClassStatistics, FlexibleQDA

from .embedding_sets import Embeddings, load, parse, scores
from .report import Array, print_table

STEPS = 10
SHRINKAGE = 1e-4  # of streaming LDA, which has no held-out rows to tune it on


class Learner(Protocol):
    def learn(self, x: Array, y: Array) -> None:
        """Take in new classes, which are labelled from 0, and get ready to predict."""

    def predict_proba(self, x: Array) -> Any: ...

    def state(self) -> list[Any]:
        """The arrays that the next step needs."""


class Ours:
    def __init__(self, n: int, n_classes: int, rows: int | None) -> None:
        """The budget holds so many `rows` of each class at the last step, or all rows."""
        budget = 2**40 if rows is None else rows * n_classes * (4 * n + 32)
        self._statistics = ClassStatistics(n, 1, covariance_type="lowrank", kept_bytes=budget)
        self._seen = 0

    def learn(self, x: Array, y: Array) -> None:
        count = int(y.max()) + 1
        new = ClassStatistics(x.shape[1], count, covariance_type="lowrank")
        new.update(torch.from_numpy(x), torch.from_numpy(y))
        self._statistics.merge(new, classes=range(self._seen, self._seen + count))
        self._seen += count
        with warnings.catch_warnings(action="ignore"):  # without rows, that the fit is untuned
            self.predict_proba = FlexibleQDA.from_data(
                self._statistics, progress=False
            ).predict_proba

    def state(self) -> list[Any]:
        return list(self._statistics.state_dict().values())


class NearestMean:
    def __init__(self, n: int, n_classes: int) -> None:
        self._means = np.empty((0, n))

    def learn(self, x: Array, y: Array) -> None:
        new = [x[y == c].mean(0, np.float64) for c in range(y.max() + 1)]
        self._means = self._weight = np.r_[self._means, new]

    def predict_proba(self, x: Array) -> Any:
        return softmax(x @ self._weight.T - (self._means * self._weight).sum(1) / 2, axis=1)

    def state(self) -> list[Any]:
        return [self._means]


class StreamingLDA(NearestMean):
    """The nearest mean under the pooled covariance of all rows so far."""

    def __init__(self, n: int, n_classes: int) -> None:
        super().__init__(n, n_classes)
        self._scatter, self._rows = np.zeros((n, n)), 0

    def learn(self, x: Array, y: Array) -> None:
        seen = len(self._means)
        super().learn(x, y)
        residuals = x - self._means[seen + y]
        self._scatter += residuals.T @ residuals
        self._rows += len(x)
        covariance = shrunk_covariance(self._scatter / self._rows, SHRINKAGE)
        self._weight = np.linalg.solve(covariance, self._means.T).T

    def state(self) -> list[Any]:
        return [self._means, self._scatter]


LEARNERS: dict[str, Any] = {
    "all rows": partial(Ours, rows=None),
    "two rows a class": partial(Ours, rows=2),
    "no rows": partial(Ours, rows=0),
    "streaming LDA": StreamingLDA,
    "nearest mean": NearestMean,
}


def one_order(learner: Learner, data: Embeddings, seed: int) -> list[float]:
    """Percent correct and log loss at the end, its mean over the steps, MB, and seconds a step."""
    arrival = np.random.default_rng(seed).permutation(data.n_classes)
    y, y_test, found, seconds = arrival[data.y], arrival[data.y_test], [], []
    for new in np.array_split(np.arange(data.n_classes), min(STEPS, data.n_classes // 2)):
        rows, seen, start = np.isin(y, new), y_test <= new[-1], time.process_time()
        learner.learn(data.x[rows], y[rows] - new[0])
        seconds.append(time.process_time() - start)
        found.append(scores(learner.predict_proba(data.x_test[seen]), y_test[seen]))
    size = sum(array.nbytes for array in learner.state()) / 1e6
    return [*found[-1], np.mean(found, 0)[0], size, float(np.mean(seconds))]


def main(arguments: list[str] | None = None) -> None:
    options = parse(__doc__, arguments)
    for name, data in load(options.folder, 4 if options.quick else 2 * STEPS).items():
        rows, sizes = [], (data.x.shape[1], data.n_classes)
        for method, make in LEARNERS.items():
            runs = [one_order(make(*sizes), data, seed) for seed in range(options.draws)]
            correct, loss, mean, size, seconds = np.mean(runs, 0)
            cells = f"{correct:.1f} / {loss:.3f}", f"{mean:.1f}", f"{size:.1f}", f"{seconds:.3f}"
            rows.append([method, *cells])
        header = ["method", "at the end", "mean of the steps", "state, MB", "seconds a step"]
        print_table(f"{name}: percent correct / log loss, on the classes so far", header, rows)


if __name__ == "__main__":
    main()
