"""What the benchmark of sets compares: its data, `SetQDA` and the peers. All have equal priors."""

import os
import time
import warnings
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from scipy.signal import resample_poly
from sklearn.linear_model import LogisticRegressionCV
from sklearn.model_selection import GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.class_weight import compute_sample_weight
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from torch_optlik import SetQDA

from .report import Array

Result = TypeVar("Result")
Predictor = Callable[[list[Tensor]], Array]  # It maps sets to their class probabilities.


class Part(NamedTuple):
    """The training sets or the test sets of a file."""

    sets: list[Tensor]  # of standardised rows
    y: Array
    groups: Array

    def take(self, is_kept: Array) -> "Part":
        sets = [self.sets[k] for k in np.flatnonzero(is_kept)]
        return Part(sets, self.y[is_kept], self.groups[is_kept])

    def upsampled(self, factor: int) -> "Part":
        """Return the same signals at `factor` times their sampling rate."""
        sets = [resample_poly(rows.numpy(), factor, 1, padtype="line") for rows in self.sets]
        return self._replace(sets=[torch.tensor(rows) for rows in sets])


def load(path: Path) -> tuple[Part, Part]:
    """Return a file's training and test sets, standardised by the training rows.

    Its `frames` are the rows, set after set. Its `lengths`, `y`, `group` and `test` go by set.
    """
    with np.load(path) as file:
        frames = file["frames"].astype(np.float32)
        lengths = file["lengths"]
        is_test = file["test"]
        training_rows = frames[np.repeat(~is_test, lengths)]
        standardised = torch.tensor((frames - training_rows.mean(0)) / training_rows.std(0))
        whole = Part(list(standardised.split(lengths.tolist())), file["y"], file["group"])
    return whole.take(~is_test), whole.take(is_test)


def timed(function: Callable[..., Result], *arguments: Any, **options: Any) -> tuple[Result, float]:
    """Return the function's result, and the processor seconds that it took."""
    start = time.process_time()
    result = function(*arguments, **options)
    return result, time.process_time() - start


def fit_set_qda(train: Part, **options: Any) -> SetQDA:
    with warnings.catch_warnings(action="ignore"):
        return SetQDA.from_data(
            train.sets, train.y, groups=train.groups, priors="balanced", progress=False, **options
        )


def fit_tangent_space(train: Part) -> Predictor:
    """Fit pyRiemann's tangent space of the OAS covariances, with each set's mean beside it."""
    estimate = Covariances("oas").transform

    def covariances(sets: list[Tensor]) -> Array:
        return np.concatenate([estimate(rows.T[None].double().numpy()) for rows in sets])

    def features(sets: list[Tensor], matrices: Array) -> Array:
        return np.hstack([space.transform(matrices), [2 * rows.mean(0).numpy() for rows in sets]])

    training_matrices = covariances(train.sets)
    space = TangentSpace().fit(training_matrices)
    model = _tuned_regression(features(train.sets, training_matrices), train, [0.01, 0.1, 1, 10])
    return lambda sets: model.predict_proba(features(sets, covariances(sets)))


def fit_minirocket(train: Part, length: int) -> Predictor:
    """Fit MiniRocket and a regression. All sets are padded with zeros to this length."""
    transform = make_pipeline(_minirocket(), StandardScaler())
    features = transform.fit_transform(_channels_first(train.sets, length))
    model = _tuned_regression(features, train, [0.001, 0.01, 0.1, 1])
    return lambda sets: model.predict_proba(transform.transform(_channels_first(sets, length)))


def compile_minirocket(train: Part, length: int) -> None:
    """Run MiniRocket on a few sets, so that the time of a later fit leaves out its compilation."""
    _minirocket().fit_transform(_channels_first(train.sets[:8], length))


def _minirocket() -> Any:
    """Return aeon's MiniRocket with 2,520 kernels."""
    # Otherwise numba would raise the number of OpenMP's threads, which are also torch's.
    os.environ.setdefault("NUMBA_NUM_THREADS", "1")
    transformations = import_module("aeon.transformations.collection.convolution_based")
    return transformations.MiniRocket(2520, random_state=0)


def _channels_first(sets: list[Tensor], length: int) -> Array:
    """Return the sets as an array (sets, channels, length), which zeros fill up."""
    longest = torch.zeros(length, sets[0].shape[1])
    return pad_sequence([*sets, longest], batch_first=True)[:-1].mT.contiguous().numpy()


def _tuned_regression(x: Array, train: Part, inverse_penalties: list[float]) -> Any:
    """Return a logistic regression, whose penalty four folds of groups have chosen."""
    folds = list(GroupKFold(4).split(train.y, groups=train.groups))
    model = LogisticRegressionCV(
        Cs=inverse_penalties, cv=folds, scoring="neg_log_loss", max_iter=300
    )
    with warnings.catch_warnings(action="ignore"):
        return model.fit(x, train.y, sample_weight=compute_sample_weight("balanced", train.y))


class MeanPooling(nn.Linear):
    """`nn.Linear` on the mean of each set's rows."""

    def forward(self, xs: Tensor, mask: Tensor) -> Tensor:  # type: ignore[override]
        return super().forward((xs * mask[..., None]).sum(1) / mask.sum(1, keepdim=True))


def train_network(
    train: Part, make_top: Callable[[int, int], nn.Module], epochs: int = 15, width: int = 16
) -> Predictor:
    """Train two layers on each row, below a top that takes sets and their mask.

    The recipe is AdamW at 0.003 on a cosine schedule, in batches of 32.
    """
    y = torch.tensor(train.y)
    body = nn.Sequential(nn.Linear(train.sets[0].shape[1], 32), nn.ReLU(), nn.Linear(32, width))
    top = make_top(width, int(y.max()) + 1)

    def logits(sets: list[Tensor]) -> Any:
        xs = pad_sequence(sets, batch_first=True)
        mask = torch.arange(xs.shape[1]) < torch.tensor([[len(rows)] for rows in sets])
        return top(body(xs), mask)

    optimiser = torch.optim.AdamW([*body.parameters(), *top.parameters()], 0.003)
    batches = [batch for _ in range(epochs) for batch in torch.randperm(len(y)).split(32)]
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, len(batches))
    for batch in batches:
        optimiser.zero_grad()
        sets = [train.sets[k] for k in batch.tolist()]
        nn.functional.cross_entropy(logits(sets), y[batch]).backward()
        optimiser.step()
        schedule.step()
    return lambda sets: logits(sets).detach().softmax(1).numpy()
