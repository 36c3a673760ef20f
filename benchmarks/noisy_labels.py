"""`noisy_labels=True` beside the plain fit, a tuned probe, cleanlab, and the right rows alone.

The parts `real` and `validation` need files whose `y` holds the labels as they were given, and
whose `y_true` holds the right ones. cleanlab is optional: without it, its column is left out.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.metrics import average_precision_score
from threadpoolctl import threadpool_limits

from torch_optlik import FlexibleQDA
from torch_optlik.sklearn import FlexibleQDAClassifier

from .accuracy import splits
from .embedding_sets import Embeddings, Probe, load, scores
from .report import Array, load_tables, print_table

WRONG_SHARE = 0.3
RIGHT_ROWS = 150

Figures = dict[str, float]  # by the heading of each


class Task(NamedTuple):
    data: Embeddings  # with the labels as given
    true: Array  # the training rows' right labels
    validation: tuple[Array, Array] | None = None

    def with_rows(self, chosen: Array) -> "Task":
        data = self.data._replace(x=self.data.x[chosen], y=self.data.y[chosen])
        return self._replace(data=data, true=self.true[chosen])


def with_random_errors(task: Task, seed: int) -> Task:
    """Return the task with a share of its labels replaced, each by any other class alike."""
    random = np.random.default_rng(seed)
    n_classes = task.data.n_classes
    others = (task.true + random.integers(1, n_classes, len(task.true))) % n_classes
    is_wrong = random.random(len(task.true)) < WRONG_SHARE
    return task._replace(data=task.data._replace(y=np.where(is_wrong, others, task.true)))


def with_long_tail(task: Task, seed: int) -> Task:
    """Return the task with ever fewer rows of each class, down to a tenth, in the test rows too."""
    random = np.random.default_rng([seed, 1])

    def thinned(y: Array) -> Array:
        return random.random(len(y)) < 0.1 ** (y / (task.data.n_classes - 1))

    kept = thinned(task.data.y_test)
    data = task.data._replace(x_test=task.data.x_test[kept], y_test=task.data.y_test[kept])
    return task._replace(data=data).with_rows(thinned(task.true))


def with_right_rows(task: Task, seed: int) -> Task:
    """Return the task with a few training rows set aside for validation, under right labels."""
    order = np.random.default_rng(seed).permutation(len(task.true))
    right, others = np.split(order, [min(RIGHT_ROWS, len(order) // 4)])
    return task.with_rows(others)._replace(validation=(task.data.x[right], task.true[right]))


def embedding_tasks(folder: Path, part: str, seed: int) -> Iterator[tuple[str, Task]]:
    has_made_up_errors = part in ("random", "tail", "familiarity")
    for name, data in load(folder, least_classes=10 if has_made_up_errors else 2).items():
        task = Task(data, data.y)
        if part in ("real", "validation"):
            with np.load(folder / f"{name}.npz") as file:
                task = Task(data, file["y_true"].astype(int))
        if part == "validation":
            task = with_right_rows(task, seed)
        if part == "tail":
            task = with_long_tail(task, seed)
        if part == "familiarity" and data.unfamiliar is None:
            data = data.without_classes(0.4, seed)
            task = Task(data, data.y)
        yield name, with_random_errors(task, seed) if has_made_up_errors else task


def table_tasks(folders: list[Path], trials: int) -> Iterator[tuple[str, Task]]:
    for name, (x, y) in load_tables(*folders).items():
        for x_train, x_test, y_train, y_test in splits(x, y, trials):
            yield name, Task(Embeddings(x_train, y_train, x_test, y_test), y_train)


def fit_module(task: Task, noisy_labels: bool) -> Any:
    options: dict[str, Any] = {"validation": task.validation, "n_classes": task.data.n_classes}
    return FlexibleQDA.from_data(task.data.x, task.data.y, noisy_labels=noisy_labels, **options)


def fit_estimator(task: Task, noisy_labels: bool) -> Any:
    return FlexibleQDAClassifier(noisy_labels=noisy_labels).fit(task.data.x, task.data.y)


def tested(name: str, proba: Any, task: Task) -> Figures:
    correct, loss = scores(proba, task.data.y_test)
    return {f"{name}, % correct": correct, f"{name}, log loss": loss}


def ranked(name: str, suspicion: Any, task: Task) -> Figures:
    """Return the average precision with which a suspicion finds the wrong labels, if any are."""
    is_wrong = task.data.y != task.true
    if not is_wrong.any():
        return {}
    return {f"{name}, average precision": 100 * average_precision_score(is_wrong, suspicion)}


def our_figures(task: Task, fit: Callable[[Task, bool], Any]) -> Figures:
    figures: Figures = {}
    for name, noisy_labels in ("plain fit", False), ("noisy_labels", True):
        start = time.process_time()
        model = fit(task, noisy_labels)
        figures[f"{name}, seconds"] = time.process_time() - start
        figures |= tested(name, model.predict_proba(task.data.x_test), task)
        if task.data.unfamiliar is not None and isinstance(model, FlexibleQDA):
            figures |= familiarity_figures(name, model, task.data.x_test, task.data.unfamiliar)

    audit: Any = model.audit if isinstance(model, FlexibleQDA) else model.audit_
    suspicion = np.nan_to_num(np.asarray(audit.suspicion))
    figures["% of labels wrong"] = 100 * np.mean(task.data.y != task.true)
    figures["% with a suspicion above a half"] = 100 * np.mean(suspicion > 0.5)
    return figures | ranked("audit", suspicion, task)


def familiarity_figures(name: str, model: FlexibleQDA, known: Array, strange: Array) -> Figures:
    def percent_flagged(x: Array) -> float:
        return 100 * (model.familiarity(torch.from_numpy(x)) < 0.05).double().mean().item()

    return {
        f"{name}, % of familiar rows flagged": percent_flagged(known),
        f"{name}, % of strange rows missed": 100 - percent_flagged(strange),
    }


def peer_figures(task: Task) -> Figures:
    x, y, x_test = task.data.x, task.data.y, task.data.x_test
    rows = torch.from_numpy(x_test)
    probe = Probe(x, y)
    figures = tested("tuned probe", probe.predict_proba(x_test), task)
    if task.validation is not None:
        alone = FlexibleQDA.from_data(*task.validation, n_classes=task.data.n_classes)
        return figures | tested("validation rows alone", alone.predict_proba(rows), task)

    right = task.with_rows(y == task.true).data
    oracle = FlexibleQDA.from_data(right.x, right.y, n_classes=task.data.n_classes)
    figures |= tested("rightly labelled rows alone", oracle.predict_proba(rows), task)
    if find_spec("cleanlab"):
        figures |= cleanlab_figures(task, probe)
    return figures


def cleanlab_figures(task: Task, probe: Probe) -> Figures:
    """Rank the rows by cleanlab, and fit the probe again without those that it flags."""
    from cleanlab.filter import find_label_issues
    from cleanlab.rank import get_label_quality_scores

    x, y = task.data.x, task.data.y
    proba = probe.held_out_proba(x, y)
    kept = ~find_label_issues(y, proba, n_jobs=1)
    figures = tested("cleanlab", Probe(x[kept], y[kept]).predict_proba(task.data.x_test), task)
    figures["% that cleanlab flags"] = 100 * np.mean(~kept)
    return figures | ranked("cleanlab", -get_label_quality_scores(y, proba), task)


def print_figures(title: str, found: dict[str, list[Figures]]) -> None:
    """Print each figure for each data set, and its mean over those that have it."""
    runs = [run for own in found.values() for run in own]
    lines = []
    for heading in dict.fromkeys(heading for run in runs for heading in run):
        values = [np.mean([run.get(heading, np.nan) for run in own]) for own in found.values()]
        digits = 3 if "log loss" in heading else 2
        lines.append([heading, *(f"{v:.{digits}f}" for v in [np.nanmean(values), *values])])
    print_table(title, ["", "mean", *found], lines)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = "real", "validation", "random", "tail", "right", "familiarity", "tables"
    parser.add_argument("part", choices=parts)
    parser.add_argument("folders", type=Path, nargs="+", help="one of *.npz files, or of tables")
    parser.add_argument("--draws", type=int, default=1, help="of the errors, rows or splits")
    parser.add_argument("--peers", action="store_true", help="run the probe and cleanlab too")
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)
    threadpool_limits(1)

    if options.part == "tables":
        tasks = table_tasks(options.folders, options.draws)
    else:
        draws = (embedding_tasks(options.folders[0], options.part, s) for s in range(options.draws))
        tasks = (named_task for draw in draws for named_task in draw)
    fit = fit_estimator if options.part == "tables" else fit_module
    # The first fit would otherwise pay for the imports.
    FlexibleQDA.from_data(torch.randn(40, 2), torch.arange(40) % 2, noisy_labels=True)

    found: dict[str, list[Figures]] = {}
    for name, task in tasks:
        with warnings.catch_warnings(action="ignore"):
            figures = our_figures(task, fit)
            if options.peers:
                figures |= peer_figures(task)
        found.setdefault(name, []).append(figures)
    print_figures(f"Labels: {options.part}", found)


if __name__ == "__main__":
    main()
