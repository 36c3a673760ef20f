"""The search for the part of the spectrum that counts, so that the sampling rate does not matter.

At a high rate, what tells the classes apart may all lie within the lowest band. So each term for
the spectrum has a *zoom*: at zoom z, its bands divide the lowest 1 / 2^z of the spectrum.
"""

from .bands import BandTerm
from .held_out import CLEAR_GAIN
from .linear_term import LinearTerm
from .preparation import PreparedSets
from .regression import fit_linear_term
from .terms import BAND_TERMS


def choose_zooms(prepared: PreparedSets) -> dict[LinearTerm, int]:
    """Return the zoom of each term for the spectrum, by the loss of the held-out sets.

    At each zoom, the term is tried on the channels' variances alone. Those mostly show the same
    zoom as the covariances would, in a small part of the time.
    """
    n_zooms = {term: term.n_zooms(prepared.median_size) for term in BAND_TERMS}
    losses: dict[BandTerm, list[float]] = {}
    if prepared.held_out.can_weigh:
        losses = {term: [] for term in BAND_TERMS if n_zooms[term] > 1}
    for zoom in range(max((n_zooms[term] for term in losses), default=0)):
        sets = prepared.at_zoom(zoom)
        for term in losses:
            if zoom < n_zooms[term]:
                trial = fit_linear_term(
                    term, sets, prepared.held_out, prepared.floor, correlates=False
                )
                losses[term].append(trial.loss)
    return {term: _best_zoom(losses[term]) if term in losses else 0 for term in BAND_TERMS}


def _best_zoom(losses: list[float]) -> int:
    """Return 0 unless another zoom is clearly better, and then the narrowest that is as good.

    Among zooms that luck alone could tell apart, the wider ones add only bands of noise.
    """
    good_enough = min(losses) + CLEAR_GAIN
    good_zooms = [zoom for zoom, loss in enumerate(losses) if loss <= good_enough]
    return 0 if 0 in good_zooms else max(good_zooms, default=0)
