"""From an audiogram to the strengths that the hearing indices like best.

Chapter 24 explains the strengths and the search. Here they are put to work on real clips.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from clarity.utils.audiogram import Audiogram
from tqdm import tqdm

from tvf.errors import TvfError, suggestion
from tvf.fitting.clips import Clips, fitting_clips
from tvf.fitting.strengths import (
    ANCHORS_HZ,
    PREFERENCES,
    STEPS,
    Strengths,
    compass_search,
    indices,
    with_strengths,
)
from tvf.models.weights import DEFAULT_MODEL, ModelName, Weights, read_weights

ALPHAS = (1.0, 0.8, 0.6, 0.4, 0.2, 0.0)  # a tie goes to the first
SMALLEST_LEAD = 0.01  # in merit over the best single alpha, for a fit to be worth having
UNPROCESSED, DEFAULT, BEST_ALPHA, FITTED = SETTINGS = (
    "Unprocessed",
    "Default",
    "Best single alpha",
    "Fitted",
)


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of a search, and how it does on clips that the search did not use."""

    weights: Weights
    strengths: Strengths  # at ANCHORS_HZ
    alpha: float  # the best single alpha for the unfitted model, on the same clips as the search
    checked: dict[str, np.ndarray]  # for each of SETTINGS, (clips, 2): HASPI and HASQI


def fittable(model: ModelName) -> Weights:
    """The weights of a model that can take strengths.

    The paper's sections move in frequency and its alpha is a blend, so it has no band to give a strength to.
    A model that was fitted before is fine: its strengths are replaced, and play no part.
    """
    weights = read_weights(model)
    if "strengths" not in weights.architecture.kind.settings:
        raise TvfError(
            f"'{model}' is of the {weights.architecture.family} family, "
            "which has no fixed bands to fit; use plus or live"
        )
    weights.architecture.require_filters()
    return weights


def _flat(alpha: float) -> Strengths:
    """One alpha is the same strength at every anchor. The best of those is both a rival for the fit and the
    place where its search starts. No setting is scored twice.
    """
    return (alpha,) * len(ANCHORS_HZ)


def _merits(
    settings: Sequence[Strengths], known: dict[Strengths, float], score: partial, prefer: str, bar: tqdm
) -> list[float]:
    if new := [setting for setting in dict.fromkeys(settings) if setting not in known]:
        known.update(zip(new, score(new).mean(axis=0) @ PREFERENCES[prefer]))
    bar.update(len(settings))
    return [known[setting] for setting in settings]


def fit_listener(
    audiogram: Audiogram,
    model: ModelName = DEFAULT_MODEL,
    *,
    prefer: str = "intelligibility",
    clips: Clips | None = None,
    steps: Sequence[float] = STEPS,
) -> Fit:
    """Search for one listener's strengths, on the embedded sample unless `clips` are given. It is deterministic."""
    if prefer not in PREFERENCES:
        raise TvfError(f"cannot prefer '{prefer}'; {suggestion(prefer, PREFERENCES)}")
    weights, clips = fittable(model), clips or fitting_clips()
    total = len(ALPHAS) + len(steps) * (2 * len(ANCHORS_HZ) + 2) + len(SETTINGS)
    with tqdm(total=total, desc="fitting", unit="setting", leave=False, disable=None) as bar:
        score = partial(indices, weights, audiogram, clips.search)
        merits = partial(_merits, known={}, score=score, prefer=prefer, bar=bar)
        alpha = ALPHAS[np.argmax(merits([_flat(alpha) for alpha in ALPHAS]))]
        best = compass_search(merits, _flat(alpha), steps)
        checked = indices(weights, audiogram, clips.check, [_flat(0.0), _flat(1.0), _flat(alpha), best])
    return Fit(with_strengths(weights, best), best, alpha, dict(zip(SETTINGS, checked.swapaxes(0, 1))))
