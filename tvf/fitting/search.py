"""From an audiogram to the strengths that the hearing indices like best.

Chapter 24 explains the strengths and the search. Here they are put to work on real clips.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import matplotlib as mpl
import numpy as np
from clarity.utils.audiogram import Audiogram
from matplotlib.figure import Figure
from tqdm import tqdm

from tvf.errors import TvfError, suggestion
from tvf.filters.graphic import centres_and_q
from tvf.fitting.clips import Clips, fitting_clips
from tvf.fitting.strengths import (
    ANCHORS_HZ,
    INDICES,
    PREFERENCES,
    STEPS,
    Strengths,
    compass_search,
    indices,
    with_strengths,
)
from tvf.models.weights import DEFAULT_MODEL, ModelName, Weights, read_weights
from tvf.plots import COLOURS, STYLE, log_frequency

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


# What `tvf fit` prints. A dozen clips are few, so each difference comes with its standard error, and a fit
# that did not clearly help recommends one alpha in its place.

CAVEAT = "This is a model's prediction, and not a clinical fitting."


def label(fit: Fit, setting: str) -> str:
    """A setting's name, with the alpha if that was searched for."""
    return f"{setting} ({fit.alpha:g})" if setting == BEST_ALPHA else setting


def _difference(fit: Fit, rival: str) -> str:
    """The fit's mean lead over a rival on each index, paired by clip."""
    lead = fit.checked[FITTED] - fit.checked[rival]
    errors = lead.std(axis=0) / np.sqrt(max(len(lead) - 1, 1))
    parts = [
        f"{name} {mean:+.3f} ({error:.3f})" for name, mean, error in zip(INDICES, lead.mean(axis=0), errors)
    ]
    return f"  {rival:<26}{', '.join(parts)}"


def _advice(fit: Fit, prefer: str) -> str:
    """The fit is recommended only if its lead over one alpha is worth having, and is over twice its standard error."""
    lead = (fit.checked[FITTED] - fit.checked[BEST_ALPHA]) @ PREFERENCES[prefer]
    if len(lead) > 1 and lead.mean() >= max(SMALLEST_LEAD, 2 * lead.std(ddof=1) / np.sqrt(len(lead))):
        return "Recommended: the fitted weights, which are clearly ahead of the best single alpha."
    return (
        f"Recommended: the unfitted model with --alpha {fit.alpha:g}. The fit is not clearly ahead of that."
    )


def summary(fit: Fit, prefer: str) -> str:
    """The strengths, the indices before and after, and what they do not mean."""
    means = {setting: scores.mean(axis=0) for setting, scores in fit.checked.items()}
    lines = [f"Strengths for {prefer}, from 0 (leave the band alone) to 1 (denoise fully):"]
    lines += [f"  {freq_hz:>5} Hz  {strength:.1f}" for freq_hz, strength in zip(ANCHORS_HZ, fit.strengths)]
    lines += ["", f"Calibrated indices on {len(fit.checked[FITTED])} clips that the search did not use:"]
    lines += [f"  {'':<26}{'  '.join(INDICES)}"]
    lines += [f"  {label(fit, name):<26}{haspi:.3f}  {hasqi:.3f}" for name, (haspi, hasqi) in means.items()]
    lines += [
        "",
        "The fit's lead (and its standard error) over:",
        _difference(fit, DEFAULT),
        _difference(fit, BEST_ALPHA),
    ]
    rival = max((DEFAULT, UNPROCESSED, BEST_ALPHA), key=lambda name: means[name] @ PREFERENCES[prefer])
    if (means[FITTED] - means[rival]) @ PREFERENCES[prefer] <= 0:
        lines += [f"On these clips the fit does no better than '{label(fit, rival)}'."]
    return "\n".join(
        [*lines, "", _advice(fit, prefer), f"{CAVEAT} It only sets how much is cut, and never amplifies."]
    )


# The strengths, and the indices before and after. Like the weights, the picture holds no name and no
# audiogram.


@mpl.rc_context(STYLE)
def fit_figure(fit: Fit) -> Figure:
    """Each section's strength, above a panel for each index on the clips that the search did not use."""
    figure, shape = Figure(figsize=(7, 4.4)), fit.weights.architecture
    panels = figure.subplot_mosaic([["strengths"] * 2, list(INDICES)], height_ratios=(3, 2))  # type: ignore[arg-type]
    colours = dict(zip(fit.checked, ("0.75", "0.45", COLOURS[1], COLOURS[0])))
    axes = panels["strengths"]
    axes.plot(centres_and_q(shape.sections, shape.spacing)[0], shape.strengths, "o-", label=FITTED)
    axes.axhline(fit.alpha, color=COLOURS[1], linestyle="--", label="Best single alpha")
    axes.set(ylabel="Strength", ylim=(-0.05, 1.05), title="How much of each band's cut is applied")
    log_frequency(axes)
    axes.legend()
    for column, name in enumerate(INDICES):
        means = {label(fit, setting): scores[:, column].mean() for setting, scores in fit.checked.items()}
        bars = panels[name].barh(list(means), list(means.values()), color=list(colours.values()))
        panels[name].bar_label(bars, fmt="%.3f", padding=3)
        panels[name].set(xlabel=f"Calibrated {name}", xlim=(0, 1.15), ylim=(len(means) - 0.5, -0.5))
        panels[name].tick_params(labelleft=column == 0)
    note = f"Means of {len(fit.checked[FITTED])} clips that the search did not use. {CAVEAT}"
    figure.supxlabel(note, fontsize=8, color="0.3")
    return figure
