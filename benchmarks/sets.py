"""Sets of rows. Every model has equal priors, and the classes weigh equally in every score.

fit      SetQDA beside pyRiemann's tangent space, and beside MiniRocket if aeon is installed
rates    the ordered model on the same signals at 3 and at 8 times their sampling rate
terms    the ordered model without each of its terms
unknown  how well `familiarity` finds classes that the fit never saw
network  SetQDA beside mean pooling, behind a small network
speed    the time of a fit and of one frozen window, on generated data
"""

import argparse
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from sklearn.metrics import roc_auc_score
from threadpoolctl import threadpool_limits
from torch import Tensor, nn

from torch_optlik import SetQDA
from torch_optlik._sets import zoom
from torch_optlik._sets.held_out import HeldOutSets

from .embedding_sets import scores
from .report import Array, print_table
from .set_models import (
    MeanPooling,
    Part,
    compile_minirocket,
    fit_minirocket,
    fit_set_qda,
    fit_tangent_space,
    load,
    timed,
    train_network,
)

UPSAMPLING_FACTORS = 1, 3, 8
MINIROCKET_KERNEL_LENGTH = 9  # It refuses shorter sets, so those are padded.
# Each of these is a term's name, or the start of several names.
LEFT_OUT = "head", "tangent", "bands_4", "bands_16", "bands", "waveform"


class Outcome(NamedTuple):
    """What one method made of one file."""

    method: str
    proba: Any  # of the test sets
    seconds: float  # of the fit


Methods = Callable[[Part, Part], Iterator[Outcome]]


def set_qda(method: str, train: Part, test: Part, **options: Any) -> Outcome:
    model, seconds = timed(fit_set_qda, train, **options)
    return Outcome(method, model.predict_proba(test.sets), seconds)


def beside_the_peers(train: Part, test: Part) -> Iterator[Outcome]:
    predict, seconds = timed(fit_tangent_space, train)
    yield Outcome("tangent space", predict(test.sets), seconds)
    if find_spec("aeon"):
        longest = max(MINIROCKET_KERNEL_LENGTH, *map(len, train.sets + test.sets))
        compile_minirocket(train, longest)
        predict, seconds = timed(fit_minirocket, train, longest)
        yield Outcome("MiniRocket", predict(test.sets), seconds)
    for method, ordered in ("SetQDA", False), ("SetQDA, ordered", True):
        yield set_qda(method, train, test, ordered=ordered)
        yield set_qda(f"{method}, radius 0", train, test, ordered=ordered, radius=0)


def at_higher_rates(train: Part, test: Part) -> Iterator[Outcome]:
    for factor in UPSAMPLING_FACTORS:
        method = f"rate × {factor}"
        faster = train.upsampled(factor), test.upsampled(factor)
        yield set_qda(method, *faster, ordered=True)
        with patch.object(zoom, "_best_zoom", return_value=0):
            yield set_qda(f"{method}, without a zoom", *faster, ordered=True)


def without_each_term(train: Part, test: Part) -> Iterator[Outcome]:
    for prefix in LEFT_OUT:
        with leaving_out(prefix):
            yield set_qda(f"without {prefix}", train, test, ordered=True)
    yield set_qda("with a Fisher-Rao ball", train, test, ordered=True, divergence="fisher_rao")


def leaving_out(prefix: str) -> AbstractContextManager[Any]:
    """Make fits weigh their terms without those whose names start with the prefix."""
    weigh = HeldOutSets.term_weights

    def weigh_the_rest(self: HeldOutSets, logits: dict[str, Tensor], is_zoomed: bool) -> Any:
        # With logits of 0, a term gains nothing, and so it gets no weight.
        zeros = {name: 0 * own for name, own in logits.items() if name.startswith(prefix)}
        return weigh(self, logits | zeros, is_zoomed)

    return patch.object(HeldOutSets, "term_weights", weigh_the_rest)


def behind_a_network(train: Part, test: Part, seeds: int) -> Iterator[Outcome]:
    tops: dict[str, Callable[[int, int], nn.Module]] = {
        "mean pooling and nn.Linear": MeanPooling,
        "SetQDA": SetQDA,
        "SetQDA, radius 0": partial(SetQDA, radius=0),
    }
    for seed in range(seeds):
        torch.manual_seed(seed)
        for method, make_top in tops.items():
            predict, seconds = timed(train_network, train, make_top)
            yield Outcome(method, predict(test.sets), seconds)


def print_comparison(paths: list[Path], methods: Methods) -> None:
    """Print each method's scores on each file. Repeated runs of a method are averaged."""
    runs: dict[str, list[list[float]]] = {}
    for train, test in map(load, paths):
        for method, proba, seconds in methods(train, test):
            runs.setdefault(method, []).append([*scores(proba, test.y, balanced=True), seconds])

    rows = []
    for method, own in runs.items():
        by_file = np.reshape(own, (len(paths), -1, 3)).mean(1)
        cells = ["{:.1f} / {:.3f}, {:.1f} s".format(*cell) for cell in (*by_file, by_file.mean(0))]
        rows.append([method, *cells])
    header = ["method", *(path.stem for path in paths), "mean"]
    print_table("Percent correct / log loss, and the time of the fit", header, rows)


def unknown_class_scores(train: Part, test: Part) -> Array:
    """Return two AUROCs and the known sets flagged, with each third of the classes left out."""
    classes = np.unique(train.y)
    results = []
    for third in range(3):
        known = classes[classes % 3 != third]
        seen = train.take(np.isin(train.y, known))
        model = fit_set_qda(seen._replace(y=known.searchsorted(seen.y)), ordered=True)
        is_known = np.isin(test.y, known)
        familiarity = model.familiarity(test.sets).numpy()
        top_probability = model.predict_proba(test.sets).amax(1)
        aurocs = [roc_auc_score(is_known, signal) for signal in (familiarity, top_probability)]
        results.append([*aurocs, np.mean(familiarity[is_known] < 0.05)])
    return 100 * np.mean(results, 0)


def print_unknown(paths: list[Path]) -> None:
    by_file = {}
    for path in paths:
        train, test = load(path)
        if len(np.unique(train.y)) > 3:  # A fit needs two classes besides the unknown ones.
            by_file[path.stem] = unknown_class_scores(train, test)
    table = np.column_stack([*by_file.values(), np.mean([*by_file.values()], 0)])
    names = "AUROC of familiarity", "AUROC of the top probability", "known sets flagged"
    rows = [[name, *(f"{v:.1f}" for v in row)] for name, row in zip(names, table, strict=True)]
    print_table("Percent", ["", *by_file, "mean"], rows)


def times_beside_the_tangent_space(train: Part) -> list[float]:
    """Return the seconds of the peer's fit and ours, and then the milliseconds of one window."""
    peer, peer_fit = timed(fit_tangent_space, train)
    model, own_fit = timed(fit_set_qda, train)
    frozen = model.freeze()
    window = train.sets[0]
    turns = [[timed(peer, [window])[1], timed(frozen.predict_proba, window)[1]] for _ in range(50)]
    return [peer_fit, own_fit, *(1e3 * np.median(turns, 0))]


def print_speed(repeats: int) -> None:
    """Print the least times of several repeats, on generated windows of 4 classes."""
    rows = []
    for count, size, n in (400, 52, 8), (200, 160, 64), (200, 320, 128):
        y = np.arange(count) % 4
        mixing = torch.eye(n) + 0.5 / n * torch.randn(4, n, n)
        train = Part(list(torch.randn(count, size, n) @ mixing[y]), y, np.arange(count) // 25)
        least = np.min([times_beside_the_tangent_space(train) for _ in range(repeats)], 0)
        rows.append([f"{count} × {size} × {n}", *(f"{time:.2f}" for time in least)])
    columns = ["peer's fit, s", "fit, s", "peer's window, ms", "window, ms"]
    print_table("Processor time", ["sets × rows × channels", *columns], rows)


def files_in(sources: list[Path]) -> list[Path]:
    """Return these files, with the *.npz files of each folder in its place."""
    paths = []
    for source in sources:
        found = [source] if source.is_file() else sorted(source.glob("*.npz"))
        if not found:
            raise SystemExit(f"{source} holds no *.npz file")
        paths += found
    return paths


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=["fit", "rates", "terms", "unknown", "network", "speed"])
    parser.add_argument(
        "data", type=Path, nargs="*", default=[Path()], help="*.npz files, or folders of them"
    )
    parser.add_argument("--seeds", type=int, default=3, help="of the network, or repeats of speed")
    options = parser.parse_args(arguments)
    comparisons: dict[str, Methods] = {
        "fit": beside_the_peers,
        "rates": at_higher_rates,
        "terms": without_each_term,
        "network": partial(behind_a_network, seeds=options.seeds),
    }
    torch.set_num_threads(1)
    torch.manual_seed(0)
    with threadpool_limits(1):
        if options.part == "speed":
            print_speed(options.seeds)
        elif options.part == "unknown":
            print_unknown(files_in(options.data))
        else:
            print_comparison(files_in(options.data), comparisons[options.part])


if __name__ == "__main__":
    main()
