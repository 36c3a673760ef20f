"""Classes of unequal size: `from_data` with the radius on and off, against the balanced probe."""

from functools import partial
from typing import Any

import numpy as np

from .embedding_sets import BalancedProbe, Embeddings, load, measure, parse
from .embeddings import ours
from .report import Array, print_table

FEW, MANY, SMALL_SHARE = 3, 400, 0.3
OURS: dict[str, dict[str, Any]] = {
    "from_data": {},
    "with radius=0": {"radius": 0},
    "Gaussians alone": {"linear": False},
    "Gaussians alone, radius=0": {"linear": False, "radius": 0},
}


def drawn_unequally(data: Embeddings, seed: int) -> Array:
    """Return the positions of a few rows of some classes, and of many rows of the others."""
    order = np.random.default_rng(seed).permutation(data.n_classes)
    small = order[: max(round(SMALL_SHARE * data.n_classes), 1)]
    few, many = data.drawn(FEW, seed), data.drawn(MANY, seed)
    return np.r_[few[np.isin(data.y[few], small)], many[~np.isin(data.y[many], small)]]


def one_draw(data: Embeddings, seed: int) -> Array:
    """Return each fit's percent correct and log loss, (fits, 2). The classes weigh equally."""
    chosen = drawn_unequally(data, seed)
    fits = [*(ours(priors=[1] * data.n_classes, **o) for o in OURS.values()), BalancedProbe]
    jobs = (partial(fit, data.x[chosen], data.y[chosen]) for fit in fits)
    return np.array([measure(job, data.x_test, data.y_test, balanced=True)[:2] for job in jobs])


def main(arguments: list[str] | None = None) -> None:
    options = parse(__doc__, arguments)
    results = {
        name: np.mean([one_draw(data, seed) for seed in range(options.draws)], 0)
        for name, data in load(options.folder).items()
    }
    results["mean"] = np.mean(list(results.values()), 0)
    rows = ([name, *(f"{a:.2f} / {b:.3f}" for a, b in cells)] for name, cells in results.items())
    print_table("Percent correct / log loss", ["set", *OURS, "balanced probe"], rows)


if __name__ == "__main__":
    main()
