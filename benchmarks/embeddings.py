"""`from_data` on the features of pretrained networks: against a tuned probe, and part by part."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from torch_optlik import FlexibleQDA

from .embedding_sets import Embeddings, Probe, load, measure, parse
from .report import Array, print_table

Fit = Callable[[Array, Array], Any]
SIZES = [8, 32, None]  # rows a class


def constructed(x: Array, y: Array) -> FlexibleQDA:
    return FlexibleQDA(x.shape[1], int(y.max()) + 1).fit([(x, y)], progress=False)


def ours(**options: Any) -> Fit:
    return lambda x, y: FlexibleQDA.from_data(x, y, progress=False, **options)


PARTS: dict[str, dict[str, Fit]] = {
    "probe": {"from_data": ours(), "tuned probe": Probe},
    "constructor": {"FlexibleQDA(n, C).fit": constructed},
    "ablation": {
        "shared covariance": ours(covariance_type="tied", normalize=False, linear=False, radius=0),
        "+ structure": ours(normalize=False, linear=False, radius=0),
        "+ normalize": ours(linear=False, radius=0),
        "+ linear": ours(radius=0),
        "+ radii: the defaults": ours(),
    },
}


def cell(data: Embeddings, rows: int | None, draws: int, fits: dict[str, Fit]) -> Array:
    """(fits, 3), the mean over the draws. The fits take turns, so that all meet the same noise."""
    results = []
    for seed in range(1 if rows is None else draws):
        chosen = data.drawn(rows, seed)
        jobs = (partial(fit, data.x[chosen], data.y[chosen]) for fit in fits.values())
        results.append([measure(job, data.x_test, data.y_test) for job in jobs])
    return np.mean(results, 0)


def formatted(name: str, results: Array) -> list[str]:
    return [name, *(f"{correct:.2f} / {loss:.3f}, {s:.2f} s" for correct, loss, s in results)]


def main(arguments: list[str] | None = None) -> None:
    options = parse(__doc__, arguments, *PARTS)
    sets, fits = load(options.folder), PARTS[options.part]
    sizes = SIZES[:1] if options.quick else SIZES
    cell(next(iter(sets.values())), SIZES[0], 1, fits)  # or the first fit would pay for the imports
    cells = {
        f"{name}, {rows or 'all'}": cell(data, rows, options.draws, fits)
        for name, data in sets.items()
        for rows in sizes
    }
    by_size = np.reshape(list(cells.values()), (len(sets), len(sizes), -1, 3)).mean(0)
    means = {f"mean, {rows or 'all'}": mean for rows, mean in zip(sizes, by_size, strict=True)}
    results = cells | means | {"mean": by_size.mean(0)}
    title = "Percent correct / log loss, and seconds to fit on one thread"
    print_table(title, ["set, rows a class", *fits], map(formatted, results, results.values()))
    if options.part == "probe":
        ratios = np.array([own[2] / probe[2] for own, probe in cells.values()])
        mean = np.exp(np.log(ratios).mean())
        print(
            f"\nTime over the probe's: {mean:.2f} in the geometric mean, {ratios.max():.2f} at most"
        )


if __name__ == "__main__":
    main()
