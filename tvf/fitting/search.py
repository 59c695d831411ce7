"""From an audiogram to the strengths that the hearing indices like best. Chapter 24 explains the search."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import matplotlib as mpl
import numpy as np
from clarity.utils.audiogram import Audiogram
from matplotlib.figure import Figure
from tqdm import tqdm

from tvf.errors import PathError, TvfError, suggestion
from tvf.files import atomic, refuse_same
from tvf.fitting import strengths as bands
from tvf.fitting.clips import Clips, SyntheticClips, fitting_clips
from tvf.fitting.strengths import ANCHORS_HZ, INDICES, PREFERENCES, Strengths, indices, with_strengths
from tvf.models.weights import ModelName, Weights, read_weights, weights_path
from tvf.plots import COLOURS, STYLE, log_frequency, save_figure

ALPHAS = (1.0, 0.8, 0.6, 0.4, 0.2, 0.0)  # a tie goes to the first
SMALLEST_LEAD = 0.01  # in merit over the best single alpha, for a fit to be worth having
SETTINGS = ("Unprocessed", "Default", "Best single alpha", "Fitted")
CAVEAT = "This is a model's prediction, and not a clinical fitting."


class Fit(NamedTuple):
    """The result of a search, and how it does on clips that the search did not use."""

    weights: Weights  # with the strengths, whether or not they won
    strengths: Strengths  # at ANCHORS_HZ
    alpha: float  # the best single alpha on the clips of the search
    checked: dict[str, np.ndarray]  # for each of SETTINGS, (clips, 2): HASPI and HASQI
    objection: str  # why that alpha wins; empty if the strengths do


def _flat(alpha: float) -> Strengths:
    return (alpha,) * len(ANCHORS_HZ)


def _objection(lead: np.ndarray, clips: Clips) -> str:
    """A search always finds something, so its lead must be worth having and twice its standard error."""
    if isinstance(clips, SyntheticClips):
        return "Strengths fitted on the synthetic sample have never helped; give both --speech and --noise."
    if len(lead) < 2 or lead.mean() < max(SMALLEST_LEAD, 2 * lead.std(ddof=1) / np.sqrt(len(lead))):
        return "The fit is not clearly ahead of it."
    return ""


def fit_listener(
    audiogram: Audiogram,
    model: ModelName = "plus",
    *,
    prefer: str = "intelligibility",
    clips: Clips | None = None,
    steps: Sequence[float] = bands.STEPS,
) -> Fit:
    """Search for one listener's strengths, on the embedded sample unless `clips` are given. It is deterministic."""
    if prefer not in PREFERENCES:
        raise TvfError(f"cannot prefer '{prefer}'; {suggestion(prefer, PREFERENCES)}")
    weights = read_weights(model)
    if weights.architecture.family != "plus":
        raise TvfError(f"'{model}' cannot be fitted; use plus or live")
    weights.architecture.require_filters()
    if weights.architecture.strengths:
        warnings.warn(f"{model} is already fitted; the new band strengths replace the old ones", stacklevel=2)
    heard = clips or fitting_clips()
    known: dict[Strengths, float] = {}

    def merits(settings: list[Strengths]) -> list[float]:
        if new := [setting for setting in dict.fromkeys(settings) if setting not in known]:
            scores = indices(weights, audiogram, heard.search, new)
            known.update(zip(new, scores.mean(axis=0) @ PREFERENCES[prefer]))
        bar.update(len(settings))
        return [known[setting] for setting in settings]

    total = len(ALPHAS) + len(steps) * (2 * len(ANCHORS_HZ) + 2) + len(SETTINGS)
    with tqdm(total=total, desc="fitting", unit="setting", leave=False, disable=None) as bar:
        alpha = ALPHAS[np.argmax(merits([_flat(alpha) for alpha in ALPHAS]))]
        best = bands.compass_search(merits, _flat(alpha), steps)
        scores = indices(weights, audiogram, heard.check, [_flat(0.0), _flat(1.0), _flat(alpha), best])
    checked = dict(zip(SETTINGS, scores.swapaxes(0, 1)))
    lead = (checked["Fitted"] - checked["Best single alpha"]) @ PREFERENCES[prefer]
    return Fit(with_strengths(weights, best), best, alpha, checked, _objection(lead, heard))


def summary(fit: Fit) -> str:
    """The strengths, the indices before and after, and the winner."""
    fitted = fit.checked["Fitted"]
    lines = ["Fitted strengths, from 0 (leave the band alone) to 1 (denoise fully):"]
    lines += [f"  {freq_hz:>5} Hz  {strength:.1f}" for freq_hz, strength in zip(ANCHORS_HZ, fit.strengths)]
    lines += ["", f"Calibrated indices on {len(fitted)} clips that the search did not use:"]
    lines += [f"  {'':<20}HASPI  HASQI  The fit's lead in each (standard error)"]
    for name, scores in fit.checked.items():
        lead = fitted - scores
        errors = lead.std(axis=0) / np.sqrt(max(len(lead) - 1, 1))
        cells = [f"{mean:.3f}" for mean in scores.mean(axis=0)]
        if name != "Fitted":
            cells += [f"{mean:+.3f} ({error:.3f})" for mean, error in zip(lead.mean(axis=0), errors)]
        lines += [f"  {name:<20}{'  '.join(cells)}"]
    winner = f"the fitted strengths, which are clearly ahead of the best single alpha, {fit.alpha:g}."
    if fit.objection:
        winner = f"the best single alpha, {fit.alpha:g}, in every band. {fit.objection}"
    return "\n".join([*lines, "", f"The winner is {winner}", f"{CAVEAT} It only cuts, and never amplifies."])


@mpl.rc_context(STYLE)
def fit_figure(fit: Fit) -> Figure:
    """The strengths, above the indices. Like the weights, it holds no name and no audiogram."""
    figure = Figure(figsize=(7, 4.4))
    panels = figure.subplot_mosaic([["strengths"] * 2, list(INDICES)], height_ratios=(3, 2))  # type: ignore[arg-type]
    axes = panels["strengths"]
    axes.plot([1, *ANCHORS_HZ, 1e5], np.pad(fit.strengths, 1, "edge"), "o-", label="Fitted")
    axes.axhline(fit.alpha, color=COLOURS[1], linestyle="--", label="Best single alpha")
    log_frequency(axes)
    winner = f"the single alpha of {fit.alpha:g}" if fit.objection else "the fit"
    axes.set(ylabel="Strength", xlim=(50, 20_000), ylim=(-0.05, 1.05), title=f"The winner is {winner}")
    axes.legend()
    for column, name in enumerate(INDICES):
        means = [scores[:, column].mean() for scores in fit.checked.values()]
        bars = panels[name].barh(SETTINGS, means, color=["0.75", "0.45", COLOURS[1], COLOURS[0]])
        panels[name].bar_label(bars, fmt="%.3f", padding=3)
        panels[name].set(xlabel=f"Calibrated {name}", xlim=(0, 1.15), ylim=(len(means) - 0.5, -0.5))
        panels[name].tick_params(labelleft=column == 0)
    note = f"Means of {len(fit.checked['Fitted'])} clips that the search did not use. {CAVEAT}"
    figure.supxlabel(note, fontsize=8, color="0.3")
    return figure


def write_fit(audiogram: Audiogram, model: ModelName, target: Path, prefer: str, clips: Clips) -> str:
    """Fit, write the winner to `target` and a plot beside it, and return what to print."""
    if target.suffix != ".safetensors":
        raise PathError(target, "the output is a weights file, so its name must end in .safetensors")
    refuse_same(weights_path(model), target)
    with atomic(target) as temporary:  # finds out before the search whether the place can be written to
        fit = fit_listener(audiogram, model, prefer=prefer, clips=clips)
        with_strengths(fit.weights, _flat(fit.alpha) if fit.objection else fit.strengths).save(temporary)
    save_figure(fit_figure(fit), picture := target.with_suffix(".fit.png"))
    return f"{summary(fit)}\nWrote the winner to {target}, for --model, and a plot to {picture}."
