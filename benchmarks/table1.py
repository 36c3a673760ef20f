"""Table 1 of the paper, from a folder of two-class LIBSVM files.

Under the authors' protocol one setting is picked for all trials, so test rows leak into the pick.
Under the clean one each trial picks its own. Both come from the same scores.
With --rule, `rule="paper"` is fitted to the same splits instead, as a user would.
"""

import argparse
import math
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.covariance import ledoit_wolf
from sklearn.model_selection import StratifiedKFold
from sklearn.preprocessing import StandardScaler
from torch import Tensor

from torch_optlik import ClassStatistics, FlexibleQDA, estimators
from torch_optlik.functional import optimistic_log_prob

from .report import Array, load_tables, print_table, split

METHODS = ("FQDA", "KQDA", "QDA", "RQDA", "SQDA", "WQDA")
FOLDS = 5


def authors_ledoit_wolf(x: Array) -> Tensor:
    """Ours, except that a constant column has the scale 1, whatever its units."""
    scaler = StandardScaler().fit(x)
    shrunk = ledoit_wolf(scaler.transform(x))[0]
    return torch.from_numpy(shrunk * np.outer(scaler.scale_, scaler.scale_))


class Fits:
    """The class moments of every fit: in each trial five for validation, then one for the test."""

    def __init__(self, x: Array, y: Array, trials: int) -> None:
        self.n = x.shape[1]
        self.held_out, moments = [], []
        for x_fit, y_fit, x_out, y_out in self._parts(x, y, trials):
            stats = ClassStatistics(self.n, 2).update(x_fit, y_fit)
            sample = stats.scatter / (stats.counts - 1)[:, None, None]
            shrunk = torch.stack([authors_ledoit_wolf(x_fit[y_fit == c].numpy()) for c in (0, 1)])
            moments.append((stats.counts.log(), stats.means, sample, shrunk))
            self.held_out.append((x_out, y_out))
        stacked = map(torch.stack, zip(*moments, strict=True))
        self.log_counts, self.loc, self.sample, self.ledoit_wolf = stacked

    @staticmethod
    def _parts(x: Array, y: Array, trials: int) -> Iterator[tuple[Tensor, ...]]:
        for trial in range(trials):
            x_train, x_test, y_train, y_test = map(torch.from_numpy, split(x, y, trial))
            for fit, out in StratifiedKFold(FOLDS).split(x_train.numpy(), y_train.numpy()):
                yield x_train[fit], y_train[fit], x_train[out], y_train[out]
            yield x_train, y_train, x_test, y_test


def graphical_lasso(sample: Tensor, penalty: float) -> Tensor:
    """On 0.99 S + 0.01 I, as the authors ran it. Where scikit-learn fails, that matrix stays."""
    estimates, failures = estimators.Ridge(0.01)(0.99 * sample), 0
    for matrix in estimates.flatten(0, 1):
        try:
            with warnings.catch_warnings(action="ignore"):  # inner solves often stop at their limit
                found = estimators.GraphicalLasso(penalty)(matrix)
            torch.linalg.cholesky(found)
            matrix.copy_(found)
        except (FloatingPointError, torch.linalg.LinAlgError):
            failures += 1
    if failures:
        print(f"the graphical lasso failed {failures} times at penalty {penalty:.3g}")
    return estimates


def candidates(method: str, fits: Fits, grid: list[float]) -> tuple[list[Tensor], list[float]]:
    """For each setting, the covariances (fits, 2, n, n) and the radius in our units."""
    if method in ("FQDA", "KQDA"):
        unit = math.sqrt(2) if method == "FQDA" else 2
        return [fits.ledoit_wolf] * len(grid), [g / unit for g in grid]
    if method == "SQDA":
        found = [graphical_lasso(fits.sample, g) for g in grid]
    else:
        kind = estimators.Wasserstein if method == "WQDA" else estimators.Ridge
        found = [kind(g)(fits.sample) for g in ([1e-8] if method == "QDA" else grid)]
    return found, [0.0] * len(found)


def accuracies(method: str, fits: Fits, grid: list[float]) -> Array:
    """Percent correct, (trials, folds + 1, settings)."""
    covariances, radii = candidates(method, fits, grid)
    rows = []
    for index, (x, y) in enumerate(fits.held_out):
        scores = optimistic_log_prob(
            x,
            fits.loc[index].repeat(len(radii), 1),
            torch.cat([covariance[index] for covariance in covariances]),
            np.repeat(radii, 2).tolist(),
            divergence="kl" if method == "KQDA" else "fisher_rao",
        )
        first, second = (scores.reshape(len(x), -1, 2) + fits.log_counts[index]).unbind(-1)
        if method in ("FQDA", "KQDA"):  # classes are scored independently, so all pairs come free
            first, second = first[:, :, None], second[:, None, :]
        correct = (second > first).flatten(1) == y[:, None].bool()
        rows.append(100 * correct.numpy().mean(0))
    return np.reshape(rows, (-1, FOLDS + 1, len(rows[0])))


def under_both_protocols(accuracy: Array) -> tuple[float, float]:
    validation, test = accuracy[:, :FOLDS].mean(1), accuracy[:, FOLDS]
    # The authors compared their averages after rounding them to two places.
    authors = test[:, validation.round(2).mean(0).round(2).argmax()].mean()
    return authors, test[np.arange(len(test)), validation.round(9).argmax(1)].mean()


RULES: dict[str, dict[str, Any]] = {
    "FQDA": {},
    "KQDA": {"divergence": "kl"},
    "radius 0": {"radius": 0},
}


def with_the_rule(x: Array, y: Array, trials: int) -> list[float]:
    """Percent correct under each of the `RULES`."""
    found = np.zeros((trials, len(RULES)))
    for trial in range(trials):
        x_train, x_test, y_train, y_test = split(x, y, trial)
        for column, options in enumerate(RULES.values()):
            model = FlexibleQDA.from_data(x_train, y_train, rule="paper", **options)
            found[trial, column] = 100 * model.evaluate(x_test, y_test).accuracy
    return list(found.mean(0))


def print_results(title: str, methods: Sequence[str], results: dict[str, Any]) -> None:
    results = results | {"mean": np.mean(list(results.values()), 0)}
    rows = ([name, *(f"{v:.2f}" for v in found)] for name, found in results.items())
    print_table(title, ["data set", *methods], rows)


@torch.no_grad()
def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--quick", action="store_true", help="two trials and three settings")
    parser.add_argument("--rule", action="store_true", help='measure rule="paper"')
    options = parser.parse_args(arguments)
    values = [a * 10.0**b for b in (-3, -2, -1) for a in range(1, 10)][:: 9 if options.quick else 1]
    tables, trials = load_tables(options.folder), 2 if options.quick else options.trials
    if options.rule:
        found = {name: with_the_rule(x, y, trials) for name, (x, y) in tables.items()}
        print_results('rule="paper"', list(RULES), found)
        return

    start, results = time.perf_counter(), {}
    for name, (x, y) in tables.items():
        if y.max() != 1:
            raise SystemExit(f"{name} must have two classes; it has {y.max() + 1}")
        fits = Fits(x, y, trials)
        grid = [value * math.sqrt(fits.n) for value in values]
        results[name] = np.array(
            [under_both_protocols(accuracies(method, fits, grid)) for method in options.methods]
        )
        seconds = time.perf_counter() - start
        print(f"{name} after {seconds:.0f} s: {results[name].round(2).tolist()}", flush=True)
    for column, title in enumerate(["The authors' protocol", "The clean protocol"]):
        print_results(title, options.methods, {k: v[:, column] for k, v in results.items()})


if __name__ == "__main__":
    main()
