"""Time and peak memory as the rows, the classes and the features grow. Linux only."""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch

from torch_optlik import FlexibleQDA

from .report import print_table

# rows, classes, features
SCORED = [(10_000, 10, 128), (100_000, 10, 128), (10_000, 100, 128), (10_000, 10, 1280)]
FITTED: list[tuple[tuple[int, int, int], dict[str, Any]]] = [
    *((shape, {}) for shape in SCORED),
    *(((rows, 100, 512), {}) for rows in (20_000, 200_000)),
    *(((rows, 100, 512), {"covariance_estimator": "ledoit_wolf"}) for rows in (20_000, 200_000)),
    *(((rows, 1000, 2048), {"covariance_type": "tied"}) for rows in (20_000, 200_000)),
]


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


@torch.no_grad()
def score(rows: int, n_classes: int, n: int) -> list[str]:
    model, x = FlexibleQDA(n, n_classes), torch.randn(rows, n)
    before, start = peak_megabytes(), time.perf_counter()
    logits = model(x)
    extra = peak_megabytes() - before - logits.nbytes / 1e6
    return [f"{time.perf_counter() - start:.2f}", f"{extra:.0f}"]


def fit(rows: int, n_classes: int, n: int, options: dict[str, Any]) -> list[str]:
    torch.manual_seed(0)
    loc = 3 * torch.randn(n_classes, n) / n**0.5
    labels = (torch.randint(n_classes, (500,)) for _ in range(rows // 500))
    batches = ((torch.randn(500, n) + loc[y], y) for y in labels)
    start = time.perf_counter()
    FlexibleQDA(n, n_classes, **options).fit(batches, progress=False)
    return [f"{time.perf_counter() - start:.1f}", f"{peak_megabytes():.0f}"]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one tiny shape")
    quick = parser.parse_args(arguments).quick
    scored = [(500, 2, 3)] if quick else [*SCORED, (100_000, 100, 128)]
    fitted = [((500, 2, 3), {})] if quick else FITTED

    # A peak never falls, so each measurement gets a new process.
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        rows = ([shape, *pool.submit(score, *shape).result()] for shape in scored)
        print_table("Scoring", ["shape", "seconds", "MB beyond input and output"], rows)
        rows = (
            [
                shape,
                *(options.values() or ["defaults"]),
                *pool.submit(fit, *shape, options).result(),
            ]
            for shape, options in fitted
        )
        print_table("Fitting", ["shape", "options", "seconds", "peak MB of the process"], rows)


if __name__ == "__main__":
    main()
