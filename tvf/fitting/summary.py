"""What `tvf fit` prints.

A dozen clips are few, so each difference comes with its standard error, and a fit that did not clearly help
recommends one alpha in its place.
"""

import numpy as np

from tvf.fitting.search import BEST_ALPHA, DEFAULT, FITTED, SMALLEST_LEAD, UNPROCESSED, Fit
from tvf.fitting.strengths import ANCHORS_HZ, INDICES, PREFERENCES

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
