"""The convergence plots of the paper's Section 4.1, and the error plots of its Appendix A."""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torch_optlik import geometry

from .report import Array

STEPS = 100
VARIANTS: dict[str, dict[str, Any]] = {
    "constant step of Theorem 2.7, averaged": {"step_size": "theorem"},
    "adaptive step, averaged": {"average": True},
    "adaptive step, last iterate (default)": {},
}


def random_problem(n: int, rows: int) -> tuple[Tensor, Tensor, float]:
    """The scatter, the nominal covariance and the radius, drawn as the paper describes."""
    noise = torch.randn(n, n, dtype=torch.float64)
    axes = torch.linalg.eigh(noise + noise.T).eigenvectors
    center = (axes * torch.empty_like(noise[0]).uniform_(1, 10)) @ axes.T
    x = torch.randn(rows, n, dtype=torch.float64)
    floor = 1e-6 * torch.eye(n, dtype=torch.float64) * (rows > 1)
    return x.T @ x / rows + floor, center, n**0.5 / 100


def descend(problem: tuple[Tensor, Tensor, float], variant: str, tol: float) -> tuple[Array, float]:
    """The history of L, and the seconds taken."""
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):  # the plot shows runs that reach the limit
        result = geometry.projected_geodesic_descent(
            *problem, max_iter=STEPS, stop="improvement", tol=tol, **VARIANTS[variant]
        )
    return result.history.numpy(), time.perf_counter() - start


def band(ax: Axes, x: Any, runs: Array, label: str) -> None:
    """The mean and the range over the last axis."""
    (line,) = ax.plot(x, runs.mean(-1), label=label)
    ax.fill_between(x, runs.min(-1), runs.max(-1), color=line.get_color(), alpha=0.2, linewidth=0)


def convergence(sizes: list[int], runs: int) -> Figure:
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    counts, times, singular, definite = figure.subplots(2, 2).flat
    for variant in VARIANTS:
        torch.manual_seed(0)
        found = [[descend(random_problem(n, 1), variant, 1e-4) for _ in range(runs)] for n in sizes]
        band(counts, sizes, np.array([[len(h) - 1 for h, _ in row] for row in found]), variant)
        band(times, sizes, np.array([[seconds for _, seconds in row] for row in found]), variant)
        for ax, rows in (singular, 1), (definite, 100):
            problems = (random_problem(sizes[-1], rows) for _ in range(runs))
            values = np.array([descend(problem, variant, 0)[0] for problem in problems]).T
            change = np.abs(np.diff(values, axis=0) / values[1:]).clip(1e-16)
            band(ax, np.arange(1, STEPS + 1), change, variant)
    by_size = {"xlabel": "features, n", "yscale": "log"}
    counts.set(
        title=f"(a) Steps until |ΔL / L| < 0.01%, at most {STEPS}", ylabel="steps", **by_size
    )
    times.set(title="(b) Time for those steps", ylabel="seconds", **by_size)
    shared = {"xlabel": "step", "ylabel": "|ΔL / L|", "xscale": "log", "yscale": "log"}
    singular.set(title=f"(c) S of rank one, n = {sizes[-1]}", **shared)
    definite.set(title=f"(d) S positive definite, n = {sizes[-1]}", **shared)
    figure.legend(*counts.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def estimation_error(n: int, runs: int) -> Figure:
    torch.manual_seed(0)
    root = torch.randn(n, n, dtype=torch.float64)
    truth, sizes = root @ root.T, list(range(20, 101, 5))
    squared_shift, kl, fisher_rao = [], [], []
    for size in sizes:
        x = torch.randn(runs, size, n, dtype=torch.float64) @ root.T
        mean = x.mean(1)
        sample = (x - mean[:, None]).mT @ (x - mean[:, None]) / (size - 1)
        squared_shift.append(torch.linalg.solve(root, mean.T).square().sum(0))
        kl.append(geometry.kl_divergence(sample, truth))
        fisher_rao.append(geometry.fisher_rao_distance(sample, truth))
    shift = torch.stack(squared_shift)
    errors = {
        "KL divergence": (shift / 2, torch.stack(kl)),
        "Fisher-Rao distance": (shift.sqrt(), torch.stack(fisher_rao)),
    }
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for ax, (name, (of_mean, of_covariance)) in zip(
        figure.subplots(1, 2), errors.items(), strict=True
    ):
        ax.plot(sizes, of_covariance.mean(1), label="error of the covariance")
        ax.plot(sizes, of_mean.mean(1), label="error of the mean")
        ax.set(title=f"{n} features", xlabel="rows", ylabel=name, ylim=(0, None))
        ratio = of_covariance.mean(1) / of_mean.mean(1)
        print(f"{name}: covariance error / mean error from {ratio.min():.1f} to {ratio.max():.1f}")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, help="the folder for the two PNG files")
    parser.add_argument("--quick", action="store_true", help="two small runs")
    options = parser.parse_args(arguments)
    sizes, runs = ([3, 5], 2) if options.quick else (list(range(10, 101, 10)), 100)
    options.output.mkdir(parents=True, exist_ok=True)
    estimation_error(10, 5 * runs).savefig(options.output / "estimation_error.png", dpi=90)
    convergence(sizes, runs).savefig(options.output / "convergence.png", dpi=90)


if __name__ == "__main__":
    main()
