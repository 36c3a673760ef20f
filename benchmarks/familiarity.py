"""How well `familiarity` and its peers tell unfamiliar embeddings from familiar ones."""

from typing import Any

import numpy as np
import torch
from sklearn.covariance import LedoitWolf
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import normalize

from torch_optlik import FlexibleQDA

from .embedding_sets import Embeddings, Probe, load, parse
from .report import Array, print_table


def squared_distances(covariance: Array, means: Array, x: Array) -> Any:
    """To the nearest mean."""
    root = np.linalg.cholesky(np.linalg.inv(covariance))
    return torch.cdist(torch.tensor(x @ root), torch.tensor(means @ root)).amin(1).numpy() ** 2


def scores(data: Embeddings, x: Array) -> dict[str, Array]:
    """Each is high for familiar rows."""
    model, probe = FlexibleQDA.from_data(data.x, data.y, progress=False), Probe(data.x, data.y)
    train, rows = (normalize(part.astype(np.float64)) for part in (data.x, x))
    means = np.stack([train[data.y == c].mean(0) for c in range(data.n_classes)])
    within = LedoitWolf(assume_centered=True).fit(train - means[data.y]).covariance_
    total = within + np.cov(means[data.y].T, bias=True)  # shrunk alike, or the two would not cancel
    tied = squared_distances(within, means, rows)
    background = squared_distances(total, train.mean(0, keepdims=True), rows)
    return {
        "familiarity": model.familiarity(torch.tensor(x)).numpy(),
        "log_density": model.log_density(torch.tensor(x)).detach().numpy(),
        "the probe's softmax": probe.predict_proba(x).max(1),
        "the probe's largest logit": probe.logits(x).max(1),
        "Mahalanobis distance, on unit rows": -tied,
        "that, less the one under a single Gaussian": background - tied,
        "cosine to the nearest training row": (rows @ train.T).max(1),
    }


def results(data: Embeddings) -> dict[str, float]:
    assert data.unfamiliar is not None
    found = scores(data, np.r_[data.x_test, data.unfamiliar])
    is_familiar = np.arange(len(found["familiarity"])) < len(data.x_test)
    alarms = {
        "false alarms at 0.05, percent": 100 * np.mean(found["familiarity"][is_familiar] < 0.05)
    }
    return {name: 100 * roc_auc_score(is_familiar, s) for name, s in found.items()} | alarms


def main(arguments: list[str] | None = None) -> None:
    options = parse(__doc__, arguments)
    columns = {}
    for name, data in load(options.folder, least_classes=5).items():
        splits = (data.without_classes(0.4, seed) for seed in range(options.draws))
        runs = [results(task) for task in ([data] if data.unfamiliar is not None else splits)]
        columns[name] = np.mean([list(run.values()) for run in runs], 0)
    columns["mean"] = np.mean(list(columns.values()), 0)
    table = zip(runs[0], np.transpose(list(columns.values())), strict=True)
    lines = ([score, *(f"{value:.1f}" for value in values)] for score, values in table)
    print_table("AUROC, in percent", ["score", *columns], lines)


if __name__ == "__main__":
    main()
