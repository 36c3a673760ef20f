"""Time and peak memory as the rows, the classes and the features grow. Linux only."""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import torch

from torch_optlik import FlexibleQDA

from .report import print_table

# rows, classes, features
SCORED = [(10_000, 10, 128), (100_000, 10, 128), (10_000, 100, 128), (10_000, 10, 1280)]
FITTED = [
    ((10_000, 10, 128), "from_data"),
    ((200_000, 10, 128), "from_data"),
    ((200_000, 100, 512), "from_data"),
    ((200_000, 1000, 2048), "from_data"),
    ((200_000, 100, 512), "fit, full"),
    ((200_000, 1000, 2048), "fit, lowrank"),
]


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


@torch.no_grad()
def score(rows: int, n_classes: int, n: int) -> list[str]:
    model = FlexibleQDA(n, n_classes, covariance_type="full")
    x = torch.randn(rows, n)
    before, start = peak_megabytes(), time.perf_counter()
    logits = model(x)
    extra = peak_megabytes() - before - logits.nbytes / 1e6
    return [f"{time.perf_counter() - start:.2f}", f"{extra:.0f}"]


def fit(rows: int, n_classes: int, n: int, call: str) -> list[str]:
    """Each class has a direction of its own, so that the search has something to find."""
    torch.manual_seed(0)
    loc, axes = 4 * torch.randn(2, n_classes, n) / n**0.5
    labels = (torch.randint(n_classes, (500,)) for _ in range(rows // 500))
    batches = ((torch.randn(500, n) + loc[y] + torch.randn(500, 1) * axes[y], y) for y in labels)
    start = time.perf_counter()
    if call == "from_data":
        model = FlexibleQDA.from_data(batches, progress=False)
    else:
        model = FlexibleQDA(n, n_classes, covariance_type=call.split()[1])
        model.fit(batches, progress=False)
    size = sum(tensor.nbytes for tensor in model.state_dict().values()) / 1e6
    seconds = time.perf_counter() - start
    return [model.head.covariance_type, f"{seconds:.1f}", f"{size:.1f}", f"{peak_megabytes():.0f}"]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one tiny shape")
    quick = parser.parse_args(arguments).quick
    scored = [(500, 2, 3)] if quick else [*SCORED, (100_000, 100, 128)]
    fitted = [((500, 2, 3), "from_data")] if quick else FITTED

    # A peak never falls, so each measurement gets a new process.
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        rows = ([shape, *pool.submit(score, *shape).result()] for shape in scored)
        print_table("Scoring", ["shape", "seconds", "MB beyond input and output"], rows)
        rows = ([shape, call, *pool.submit(fit, *shape, call).result()] for shape, call in fitted)
        header = [
            "shape",
            "call",
            "structure",
            "seconds",
            "MB of the model",
            "peak MB of the process",
        ]
        print_table("Fitting", header, rows)


if __name__ == "__main__":
    main()
