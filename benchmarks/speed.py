"""Time scoring, training and fitting, as multiples of the time of `nn.Linear` or of plain QDA."""

import argparse
import os
import random
import statistics
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import product
from typing import Any

import torch
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis
from threadpoolctl import threadpool_limits
from torch import Tensor
from torch.distributions import MultivariateNormal

from torch_optlik import FisherRaoHead, FlexibleQDA

from .report import print_table

Shape = tuple[int, int, int]  # rows, classes, features
DIVERGENCES = ("fisher_rao", "kl")
TURN_SECONDS = 0.05
PAPER_RULE: dict[str, Any] = {
    "radius": 0.5,
    "covariance_estimator": "ledoit_wolf",
    "pooling": 0,
    "temperature": 1,
}


def race(work: Mapping[str, Callable[[], object]], seconds: float) -> dict[str, float]:
    """Return the median milliseconds of each job. They take turns, to meet the same noise."""
    times: dict[str, list[float]] = {name: [] for name in work}
    for job in work.values():
        job()
    deadline, rounds = time.perf_counter() + seconds, 0
    while rounds < 3 or time.perf_counter() < deadline:
        rounds += 1
        for name in random.sample(list(work), len(work)):
            times[name].append(_turn(work[name], min(TURN_SECONDS, seconds)))
    return {name: 1e3 * statistics.median(values) for name, values in times.items()}


def _turn(job: Callable[[], object], seconds: float) -> float:
    """Repeat a job for that long, and return the median seconds of a call.

    The first call pays for the caches and the heap that another job left. That would weigh most on
    the quickest job, so it counts only if there is no time for a second.
    """
    # On one thread, processor time leaves out the waits of a shared machine.
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    calls: list[float] = []
    while not calls or sum(calls) < seconds:
        start = clock()
        job()
        calls.append(clock() - start)
    return statistics.median(calls[1:] or calls)


def keep_the_heap() -> None:
    """Start again with a heap that keeps its large blocks, unless this process has one.

    Otherwise glibc hands them back after each call, and the next one pays for the page faults.
    """
    heap = dict.fromkeys(["MALLOC_TRIM_THRESHOLD_", "MALLOC_MMAP_THRESHOLD_"], "1000000000")
    if not heap.items() <= os.environ.items():
        os.execve(sys.executable, sys.orig_argv, os.environ | heap)


def make_rows(rows: int, n_classes: int, n: int) -> tuple[Tensor, Tensor]:
    """Overlapping classes with correlated features."""
    torch.manual_seed(0)
    loc, mixing = 2 * torch.randn(n_classes, n) / n**0.5, torch.randn(n, n) / n**0.5
    y = torch.arange(rows) % n_classes
    return (torch.randn(rows, n) + loc[y]) @ (torch.eye(n) + mixing / 2), y


def shrunk_qda() -> Any:
    return QuadraticDiscriminantAnalysis(solver="eigen", shrinkage="auto")


def fitted(shape: Shape) -> tuple[Tensor, Tensor, dict[str, FlexibleQDA], Any]:
    rows, n_classes, n = shape
    x, y = make_rows(rows + 2 * n * n_classes, n_classes, n)
    models = {
        name: FlexibleQDA(n, n_classes, divergence=name, **PAPER_RULE).fit([(x, y)], progress=False)
        for name in DIVERGENCES
    }
    return x[:rows], y[:rows], models, shrunk_qda().fit(x.numpy(), y.numpy())


def label(shape: Shape) -> str:
    return " × ".join(map(str, shape))


@torch.no_grad()
def scoring(shape: Shape, seconds: float) -> list[str]:
    x, _, models, peer = fitted(shape)
    head = models["kl"].head
    factor = torch.linalg.cholesky(head.covariance)
    normal = MultivariateNormal(head.loc, scale_tril=factor, validate_args=False)
    work: dict[str, Callable[[], object]] = {
        "sklearn": partial(peer.decision_function, x.numpy()),
        "normal": partial(normal.log_prob, x.unsqueeze(1)),
        **{f"frozen {name}": partial(model.freeze(), x) for name, model in models.items()},
        **{name: partial(model, x) for name, model in models.items()},
    }
    ms = race(work, seconds)
    best = min(ms["sklearn"], ms["normal"])
    times = [f"{ms.pop(name):.3g}" for name in ("sklearn", "normal")]
    return [label(shape), *times, *(f"{value / best:.2f}" for value in ms.values())]


def step(forward: Callable[[Tensor], Tensor], parameters: list[Any], x: Tensor, y: Tensor) -> None:
    torch.autograd.grad(torch.nn.functional.cross_entropy(forward(x), y), [x, *parameters])


def training(shape: Shape, seconds: float) -> list[str]:
    x, y, models, _ = fitted(shape)
    x = x.clone().requires_grad_()
    loc = models["kl"].head.loc.detach().clone().requires_grad_()
    factor = torch.linalg.cholesky(models["kl"].head.covariance).detach().requires_grad_()

    def normal(x: Tensor) -> Tensor:
        return MultivariateNormal(loc, scale_tril=factor, validate_args=False).log_prob(x[:, None])

    work = {name: partial(step, m, list(m.parameters()), x, y) for name, m in models.items()}
    ms = race({"normal": partial(step, normal, [loc, factor], x, y), **work}, seconds)
    return [label(shape), f"{ms['normal']:.3g}", *(f"{ms[d] / ms['normal']:.2f}" for d in models)]


@torch.no_grad()
def against_linear(shape: Shape, covariance_type: str, seconds: float) -> list[str]:
    x, _ = make_rows(*shape)
    work = {"linear": partial(torch.nn.Linear(shape[2], shape[1]), x)}
    for name in DIVERGENCES:
        model = FlexibleQDA(shape[2], shape[1], divergence=name, covariance_type=covariance_type)
        work[name] = partial(model.freeze(), x)
    ms = race(work, seconds)
    ratios = (f"{ms[name] / ms['linear']:.1f}" for name in DIVERGENCES)
    return [covariance_type, label(shape), f"{ms['linear']:.3g}", *ratios]


def fitting(shape: Shape, name: str, seconds: float) -> list[str]:
    x, y = make_rows(*shape)
    batches = list(zip(x.split(1024), y.split(1024), strict=True))
    work: dict[str, Callable[[], object]] = {
        "sklearn": partial(shrunk_qda().fit, x.numpy(), y.numpy())
    }
    for divergence in DIVERGENCES:
        settings = PAPER_RULE if name == "given" else {}
        model = FlexibleQDA(shape[2], shape[1], divergence=divergence, **settings)
        work[divergence] = partial(model.fit, batches, progress=False)
    ms = race(work, seconds)
    ratios = (f"{ms[d] / ms['sklearn']:.2f}" for d in DIVERGENCES)
    return [name, label(shape), f"{ms['sklearn']:.0f}", *ratios]


@torch.no_grad()
def joint(shape: Shape, seconds: float) -> Iterator[list[str]]:
    x, _ = make_rows(*shape)
    for divergence in DIVERGENCES:
        models = {
            ambiguity: FlexibleQDA(shape[2], shape[1], divergence=divergence, ambiguity=ambiguity)
            for ambiguity in ("covariance", "joint")
        }
        ms = race({name: partial(model, x) for name, model in models.items()}, seconds)
        yield [divergence, f"{ms['joint'] / ms['covariance']:.2f}"]


@torch.no_grad()
def solvers(n: int, seconds: float) -> list[str]:
    torch.manual_seed(0)
    x = torch.randn(32, n, dtype=torch.float64)
    moments = x.new_zeros(1, n), torch.eye(n, dtype=torch.float64)[None], n**0.5 / 10
    heads = {s: FisherRaoHead.from_moments(*moments, solver=s) for s in ("exact", "geodesic")}
    ms = race({name: partial(head, x) for name, head in heads.items()}, seconds)
    gap = (heads["geodesic"](x) / heads["exact"](x) - 1).abs().max()
    ratio = ms["geodesic"] / ms["exact"]
    return [str(n), f"{ms['exact']:.3g}", f"{ms['geodesic']:.0f}", f"{ratio:.0f}", f"{gap:.0e}"]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--quick", action="store_true", help="one tiny shape")
    options = parser.parse_args(arguments)
    torch.set_num_threads(options.threads)
    scored = [(4096, 2, 20), (4096, 10, 64), (256, 100, 128), (1024, 10, 512), (1, 10, 64)]
    trained, fit, sizes = [(128, 10, 64), (256, 100, 128)], (60_000, 10, 128), [10, 30, 100]
    light = [
        ((1024, 150, 384), "lowrank"),
        ((256, 1000, 2048), "lowrank"),
        ((256, 1000, 2048), "tied"),
        ((1, 150, 384), "lowrank"),
    ]
    seconds = 3.0
    if options.quick:
        scored, trained, fit, sizes, seconds = [(8, 2, 3)] * 2, [(8, 2, 3)], (40, 2, 3), [3], 0
        light = [((8, 2, 3), "lowrank")]

    ours = ["Fisher-Rao, ×", "KL, ×"]
    with threadpool_limits(options.threads):
        rows = (against_linear(*job, seconds) for job in light)
        print_table(
            "Frozen, against nn.Linear", ["structure", "shape", "nn.Linear, ms", *ours], rows
        )
        peers = ["scikit-learn, ms", "MultivariateNormal, ms"]
        frozen = [name.replace(",", ", frozen,") for name in ours]
        rows = (scoring(shape, seconds) for shape in scored)
        print_table("Scoring", ["shape", *peers, *frozen, *ours], rows)
        rows = (training(shape, seconds) for shape in trained)
        print_table("Forward and backward", ["shape", peers[1], *ours], rows)
        fits = product([fit, (10 * fit[0], *fit[1:])], ["given", "auto"])
        rows = (fitting(shape, name, seconds) for shape, name in fits)
        print_table("Fit", ["settings", "shape", peers[0], *ours], rows)
        header = ["divergence", "joint / covariance"]
        print_table(f"Joint ambiguity at {label(scored[1])}", header, joint(scored[1], seconds))
        header = ["n", "exact, ms", "Algorithm 1, ms", "ratio", "relative difference"]
        print_table("Solvers, on 32 rows", header, (solvers(n, seconds) for n in sizes))


if __name__ == "__main__":
    keep_the_heap()
    main()
