"""The manual's pictures: the idea, decision regions, the paper's Section 4.1 and Appendix A."""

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

from torch_optlik import FlexibleQDA, GaussianBall, geometry, plots

from .report import Array

NAMES = ["idea", "decision_regions", "estimation_error", "convergence"]
STEPS = 100
VARIANTS: dict[str, dict[str, Any]] = {
    "constant step of Theorem 2.7, averaged": {"step_size": "theorem"},
    "adaptive step, averaged": {"average": True},
    "adaptive step, last iterate (default)": {},
}


def outline(covariance: Tensor) -> Tensor:
    """The ellipse two deviations from the origin, (2, points)."""
    angle = torch.linspace(0, 2 * torch.pi, 200)
    return 2 * torch.linalg.cholesky(covariance) @ torch.stack([angle.cos(), angle.sin()])


def idea() -> Figure:
    """Each ball around one estimate, and its most favourable member for one observation."""
    torch.manual_seed(0)
    center, x = torch.tensor([[2.0, 0.6], [0.6, 0.7]]), torch.tensor([-1.9, 1.7])
    candidates = geometry.FisherRaoBall(center, 1.2).random(1000, 2, 2)
    balls = [
        ("Fisher-Rao", "fisher_rao", 0.7, geometry.fisher_rao_distance(center, candidates)),
        ("KL", "kl", 0.2, geometry.kl_divergence(center, candidates)),
    ]
    plain = GaussianBall(torch.zeros(2), center, 0).log_prob(x)
    figure = Figure(figsize=(8, 3.3), layout="constrained")
    axes = figure.subplots(1, 2, sharex=True, sharey=True)
    for ax, (name, divergence, radius, distances) in zip(axes, balls, strict=True):
        ball = GaussianBall(torch.zeros(2), center, radius, divergence=divergence)
        near_the_edge = distances.where(distances <= radius, 0).topk(30).indices
        for member in candidates[near_the_edge]:
            (thin,) = ax.plot(*outline(member), color="C0", alpha=0.3, linewidth=0.8)
        (estimate,) = ax.plot(*outline(center), color="black", linewidth=2)
        favourite = ball.optimistic_gaussian(x).covariance_matrix
        (best,) = ax.plot(*outline(favourite), color="C1", linewidth=2.5)
        (star,) = ax.plot(*x, "*", color="C3", markersize=14)
        scores = f"log-likelihood {plain:.1f} estimated, {ball.log_prob(x):.1f} optimistic"
        ax.set_title(f"{name} ball of radius {radius}")
        ax.set_xlabel(scores.replace(" -", " −"))
        ax.set(aspect="equal", xticks=[], yticks=[], frame_on=False)
    names = ["estimated Gaussian", "members of its ball", "observation", "most favourable member"]
    handles = [estimate, thin, star, best]
    figure.legend(handles, names, loc="outside lower center", ncols=4, frameon=False, fontsize=9.5)
    return figure


def decision_regions() -> Figure:
    """Three classes with outliers, under the paper's rule at three radii."""
    torch.manual_seed(0)
    y = torch.arange(45) % 3
    means = torch.tensor([[0.0, 0.0], [3.0, 1.0], [0.5, 3.0]])
    scales = torch.tensor([[1.0, 0.4], [0.4, 0.9], [0.6, 0.6]])
    x = means[y] + scales[y] * torch.distributions.StudentT(3.0).sample((45, 2))
    figure = Figure(figsize=(11, 3.3), layout="constrained")
    axes = figure.subplots(1, 3)
    for ax, radius in zip(axes, [0, 1, 3], strict=True):
        model = FlexibleQDA.from_data(x, y, rule="paper", radius=radius, wild_rows="keep")
        plots.decision_regions(model, x, y, ax=ax).set_title(f"radius {radius}")
    for ax in axes[:-1]:
        ax.get_legend().remove()
    return figure


def random_problem(n: int, rows: int) -> tuple[Tensor, Tensor, float]:
    """The scatter, the nominal covariance and the radius, drawn as the paper describes."""
    noise = torch.randn(n, n, dtype=torch.float64)
    axes = torch.linalg.eigh(noise + noise.T).eigenvectors
    center = (axes * torch.empty_like(noise[0]).uniform_(1, 10)) @ axes.T
    x = torch.randn(rows, n, dtype=torch.float64)
    floor = 1e-6 * torch.eye(n, dtype=torch.float64) * (rows > 1)
    return x.T @ x / rows + floor, center, n**0.5 / 100


def descend(problem: tuple[Tensor, Tensor, float], variant: str, tol: float) -> tuple[Array, float]:
    """The history of L, and the processor's seconds."""
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):  # the plot shows runs that reach the limit
        result = geometry.projected_geodesic_descent(
            *problem, max_iter=STEPS, stop="improvement", tol=tol, **VARIANTS[variant]
        )
    return result.history.numpy(), time.process_time() - start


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
    counts.set_title(f"(a) Steps until |ΔL / L| < 0.01%, at most {STEPS}")
    counts.set(xlabel="features, n", ylabel="steps", ylim=(0, None))
    times.set_title("(b) Time for those steps")
    times.set(xlabel="features, n", ylabel="seconds", yscale="log")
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
    parser.add_argument("output", type=Path, help="the folder for the PNG files")
    parser.add_argument("--quick", action="store_true", help="two small runs")
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES, help="what to draw")
    options = parser.parse_args(arguments)
    sizes, runs = ([3, 5], 2) if options.quick else (list(range(10, 101, 10)), 100)
    options.output.mkdir(parents=True, exist_ok=True)
    drawings = {
        "idea": idea,
        "decision_regions": decision_regions,
        "estimation_error": lambda: estimation_error(10, 5 * runs),
        "convergence": lambda: convergence(sizes, runs),
    }
    for name in options.only:
        drawings[name]().savefig(options.output / f"{name}.png", dpi=100 if name == "idea" else 90)


if __name__ == "__main__":
    main()
