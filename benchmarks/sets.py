"""Sets of rows: which digit does a new speaker say, from all the frames of one recording?"""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import Tensor
from torch.nn.functional import cross_entropy
from torch.nn.utils.rnn import pad_sequence

from torch_optlik.functional import class_moments, optimistic_set_log_prob

from .embedding_sets import scores
from .report import print_table

RADII = (0.0, 0.3, 1.0, 3.0, 10.0, 30.0)
TEMPERATURES = torch.logspace(0, 3, 19).tolist()


class Recordings(NamedTuple):
    frames: list[Tensor]
    y: Tensor
    speaker: Tensor

    def where(self, mask: Tensor) -> "Recordings":
        frames = [self.frames[index] for index in mask.nonzero()[:, 0]]
        return Recordings(frames, self.y[mask], self.speaker[mask])

    def split(self, speakers: Tensor) -> tuple["Recordings", "Recordings"]:
        """Those of the other speakers, and of these."""
        chosen = torch.isin(self.speaker, speakers)
        return self.where(~chosen), self.where(chosen)


def set_scores(train: Recordings, test: Recordings, radius: float) -> Tensor:
    x, lengths = torch.cat(train.frames), torch.tensor([len(rows) for rows in train.frames])
    y, scale = train.y.repeat_interleave(lengths), x.std(0)
    moments = class_moments(x / scale, y, int(y.max()) + 1, pooling=0.1, shrinkage=0.01)
    xs = pad_sequence(test.frames, batch_first=True) / scale
    mask = torch.arange(xs.shape[1]) < torch.tensor([[len(rows)] for rows in test.frames])
    return optimistic_set_log_prob(xs, *moments, radius, divergence="kl", mask=mask)


def gaussians(radii: Sequence[float], train: Recordings, test: Recordings) -> Tensor:
    """Each training speaker is left out in turn, to choose the radius and the temperature."""
    folds = [train.split(speaker) for speaker in train.speaker.unique()]
    y = torch.cat([held_out.y for _, held_out in folds])
    losses: dict[tuple[float, float], float] = {}
    for radius in radii:
        found = torch.cat([set_scores(*fold, radius) for fold in folds])
        losses |= {(radius, t): cross_entropy(found / t, y).item() for t in TEMPERATURES}
    radius, temperature = min(losses, key=losses.__getitem__)
    return (set_scores(train, test, radius) / temperature).softmax(1)


def mean_and_deviation(rows: Tensor) -> Tensor:
    return torch.cat([rows.mean(0), rows.std(0)])


def mean_and_log_covariance(rows: Tensor) -> Tensor:
    n = rows.shape[1]
    values, vectors = torch.linalg.eigh(rows.T.cov() + 0.1 * torch.eye(n))
    logarithm = vectors * values.log() @ vectors.T
    return torch.cat([rows.mean(0), logarithm[*torch.triu_indices(n, n)]])


def regression(describe: Callable[[Tensor], Tensor], train: Recordings, test: Recordings) -> Tensor:
    scale = torch.cat(train.frames).std(0)
    x, x_test = (torch.stack([describe(rows / scale) for rows in r.frames]) for r in (train, test))
    model = make_pipeline(StandardScaler(), LogisticRegression(C=0.1, max_iter=1000))
    return torch.tensor(model.fit(x, train.y).predict_proba(x_test))


METHODS = {
    "the set's plain log-density": partial(gaussians, RADII[:1]),
    "its optimistic log-density, KL": partial(gaussians, RADII),
    "logistic regression on its mean and deviation": partial(regression, mean_and_deviation),
    "logistic regression on its mean and log-covariance": partial(
        regression, mean_and_log_covariance
    ),
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="with frames, lengths, y and speaker")
    parser.add_argument("--quick", action="store_true", help="one pair of test speakers")
    options = parser.parse_args(arguments)
    with np.load(options.file) as file:
        frames = torch.tensor(file["frames"]).double().split(file["lengths"].tolist())
        data = Recordings(list(frames), torch.tensor(file["y"]), torch.tensor(file["speaker"]))
    pairs = data.speaker.unique().view(2, -1).T
    splits = [data.split(pair) for pair in pairs[: 1 if options.quick else None]]
    rows = []
    for name, method in METHODS.items():
        found = [scores(method(train, test), test.y.numpy()) for train, test in splits]
        rows.append([name, "{:.1f} / {:.2f}".format(*np.mean(found, 0))])
    print_table("On new speakers", ["method", "percent correct / log loss"], rows)


if __name__ == "__main__":
    main()
