"""The default fit of rows on every kind of data. Run it before and after a change to the fit."""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from torch_optlik.sklearn import FlexibleQDAClassifier

from . import accuracy, embeddings, unequal
from .embedding_sets import Embeddings, load, measure
from .report import Array, load_tables, print_table

SIZES = [2, 8, 32, None]  # rows a class

# For each data set: percent correct, log loss, and the processor seconds of a fit
Results = dict[str, Array]


def on_embeddings(sets: dict[str, Embeddings], rows: int | None, draws: int) -> Results:
    """Fit so many rows of each class, or all of them."""
    fits = {"from_data": embeddings.ours()}
    return {name: embeddings.cell(data, rows, draws, fits)[0] for name, data in sets.items()}


def on_unequal_classes(sets: dict[str, Embeddings], draws: int) -> Results:
    """Fit a few small classes beside large ones, and weigh all equally in the figures."""
    results = {}
    for name, data in sets.items():
        fit = embeddings.ours(priors=[1] * data.n_classes)
        found = []
        for seed in range(draws):
            chosen = unequal.drawn_unequally(data, seed)
            job = partial(fit, data.x[chosen], data.y[chosen])
            found.append(measure(job, data.x_test, data.y_test, balanced=True))
        results[name] = np.mean(found, 0)
    return results


def on_tables(folders: list[Path], trials: int) -> Results:
    """Fit the estimator to stratified splits of each table."""
    tables = load_tables(*folders)
    results = accuracy.on_tables(tables, {"FlexibleQDA": FlexibleQDAClassifier()}, trials)
    return dict(zip(tables, results[:, 0], strict=True))


def all_results(options: argparse.Namespace) -> Iterator[tuple[str, Results]]:
    """Yield the name and the results of each kind of data."""
    sets = load(options.embeddings)
    on_embeddings(sets, SIZES[0], 1)  # The first fit would otherwise pay for the imports.
    for rows in SIZES:
        yield f"embeddings, {rows or 'all'} rows a class", on_embeddings(sets, rows, options.draws)
    yield "unequal classes", on_unequal_classes(sets, options.draws)
    if options.tables:
        yield "tables", on_tables(options.tables, options.trials)


def formatted(name: str, result: Array) -> list[str]:
    correct, loss, seconds = result
    return [name, f"{correct:.2f}", f"{loss:.4f}", f"{seconds:.3f}"]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("embeddings", type=Path, help="a folder of *.npz files")
    parser.add_argument("tables", type=Path, nargs="*", help="folders of LIBSVM or CSV files")
    parser.add_argument("--draws", type=int, default=3, help="of the embeddings' rows")
    parser.add_argument("--trials", type=int, default=8, help="splits of a small table")
    parser.add_argument("--each", action="store_true", help="list each data set too")
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)
    threadpool_limits(1)

    header = ["data", "% correct", "log loss", "seconds"]
    means = []
    for kind, results in all_results(options):
        if options.each:
            print_table(kind, header, map(formatted, results, results.values()))
        means.append(formatted(kind, np.mean(list(results.values()), 0)))
    print_table("Means over the data sets", header, means)


if __name__ == "__main__":
    main()
