"""Does a strength for each band beat the best single alpha, on speakers and noises that the search never heard?

The design and the rule below were fixed before any score was seen. The manual gives the result.

- There are two listeners: one with a steep loss, and one with a flat loss.
- The validation speakers are dealt into two halves, and so are the held-out noise recordings. No test set is
used.
- On the first half, the search of `tvf fit` chooses the best single alpha and the strengths, for
intelligibility.
- On the second half, both are scored by the merit that the search climbs: 0.8 HASPI + 0.2 HASQI.
- Fitting wins for a listener if its mean lead is at least 0.01, and the 95% interval of the lead lies above
zero. The interval resamples speakers, since clips of one speaker are not independent.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import soundfile
from clarity.utils.audiogram import Audiogram
from tqdm import tqdm

from tvf.data.pools import Clip
from tvf.data.testsets import Mixture, unseen_clips
from tvf.evaluation.scores import Estimate, interval
from tvf.files import write_text
from tvf.fitting.clips import FIT_SNRS_DB, LONGEST_S, SHORTEST_S, Clips, Pair
from tvf.fitting.search import ALPHAS, SMALLEST_LEAD, fit_listener
from tvf.fitting.strengths import ANCHORS_HZ, PREFERENCES, STEPS, indices
from tvf.hearing.protocols import AUDIOMETRIC_HZ
from tvf.models.weights import Weights
from tvf.project import origin

LISTENERS = {
    "steep": Audiogram(np.array([10, 10, 30, 60, 80, 85]), AUDIOMETRIC_HZ),
    "flat": Audiogram(np.full(6, 50), AUDIOMETRIC_HZ),
}


def halves(clips: list[Clip], rng: np.random.Generator) -> list[list[Clip]]:
    """Two lists of clips that share no group.

    A group is a speaker, or a recording of noise. Each group goes to one half only.
    """
    groups = rng.permutation(sorted({clip.group for clip in clips})).tolist()
    return [[clip for clip in clips if clip.group in groups[side::2]] for side in (0, 1)]


class Spoken(NamedTuple):
    """A mixture, and who speaks in it."""

    speaker: str
    mixture: Mixture


def _mixtures(speech: list[Clip], noises: list[Clip], count: int, rng: np.random.Generator) -> list[Spoken]:
    """Short utterances from each speaker in turn, in each noise at each ratio in turn."""
    by_speaker: dict[str, list[Path]] = {}
    for clip in (speech[index] for index in rng.permutation(len(speech))):
        if SHORTEST_S <= soundfile.info(clip.path).duration <= LONGEST_S:
            by_speaker.setdefault(clip.group, []).append(clip.path)
    speakers, chosen = sorted(by_speaker), []
    for number in range(count):
        speaker, (turn, ratio) = speakers[number % len(speakers)], divmod(number, len(FIT_SNRS_DB))
        utterance = by_speaker[speaker][number // len(speakers) % len(by_speaker[speaker])]
        noise = noises[turn % len(noises)].path
        chosen.append(
            Spoken(speaker, Mixture(f"{number:03}", utterance, noise, FIT_SNRS_DB[ratio], rng.random()))
        )
    return chosen


def _scores(listener: str, fitted: tuple[float, ...], weights: Weights, spoken: list[Spoken]) -> pd.DataFrame:
    """Every alpha is scored on the second half too. The rule does not use those scores, but they show whether
    hindsight would have chosen a better alpha.
    """
    settings = {f"alpha {alpha:g}": (alpha,) * len(ANCHORS_HZ) for alpha in ALPHAS} | {"fitted": fitted}
    rows = []
    for speaker, mixture in tqdm(spoken, desc=f"scoring {listener}", unit="clip", leave=False, disable=None):
        scores = indices(weights, LISTENERS[listener], [Pair(*mixture.read())], list(settings.values()))[0]
        clip = {
            "clip": mixture.name,
            "speaker": speaker,
            "utterance": mixture.clean.stem,
            "noise": mixture.noisy.stem,
            "snr_db": mixture.snr_db,
        }
        rows += [
            clip | {"setting": setting, "haspi": haspi, "hasqi": hasqi}
            for setting, (haspi, hasqi) in zip(settings, scores)
        ]
    return pd.DataFrame(rows)


def run_trial(
    folder: str | Path,
    seed: int = 0,
    *,
    speech: list[Clip] | None = None,
    noise: list[Clip] | None = None,
    fit_clips: int = 30,
    scored_clips: int = 120,
    steps: Sequence[float] = STEPS,
) -> None:
    """Fit and score both listeners. `folder` gets `LISTENER.csv`, with every clip's scores, and `fits.json`.

    `speech` and `noise` are the validation speakers and the held-out noises, unless others are given.
    """
    rng, fits = np.random.default_rng(seed), {}
    speakers = halves(speech or unseen_clips(["librispeech-dev"], "speech"), rng)
    noises = halves(noise or unseen_clips(["berlin", "blanket", "ambient"], "noise"), rng)
    searched, scored = (_mixtures(*half, rng) for half in zip(speakers, noises, (fit_clips, scored_clips)))
    pairs = [Pair(*mixture.read()) for _, mixture in searched]
    for listener, audiogram in LISTENERS.items():
        fit = fit_listener(
            audiogram, clips=Clips(search=pairs, check=[Pair(*scored[0].mixture.read())]), steps=steps
        )
        fits[listener] = {"alpha": fit.alpha, "strengths": fit.strengths}
        table = _scores(listener, fit.strengths, fit.weights, scored)
        write_text(
            Path(folder) / f"{listener}.csv",
            table.to_csv(index=False, float_format="%.5f", lineterminator="\n"),
        )
    record = {
        "seed": seed,
        "fit_clips": fit_clips,
        "fit_speakers": sorted({speaker for speaker, _ in searched}),
        "fit_noises": sorted({mixture.noisy.stem for _, mixture in searched}),
        "fits": fits,
        "origin": origin(),
    }
    write_text(Path(folder) / "fits.json", json.dumps(record, indent=1) + "\n")


class Outcome(NamedTuple):
    """How one listener's fit did against the best single alpha, on the second half.

    The rule is applied to the stored scores, so the result can be read again without the corpora.
    """

    alpha: float
    strengths: list[float]
    means: pd.DataFrame  # of haspi, hasqi and merit, by setting
    leads: dict[str, Estimate]  # over that alpha, in the same three
    by_noise: pd.Series  # the mean lead in merit, in each recording of noise
    hindsight: Estimate  # the lead in merit over the alpha that is best on the second half itself

    @property
    def wins(self) -> bool:
        """The rule."""
        return self.leads["merit"].mean >= SMALLEST_LEAD and self.leads["merit"].low > 0


def outcome_of(folder: str | Path, listener: str) -> Outcome:
    """One listener's result, from what `run_trial` wrote."""
    fit = json.loads(Path(folder, "fits.json").read_text(encoding="utf-8"))["fits"][listener]
    scores = pd.read_csv(
        Path(folder, f"{listener}.csv"), encoding="utf-8", index_col=["setting", "speaker", "noise", "clip"]
    )
    scores = scores[["haspi", "hasqi"]].sort_index()
    scores["merit"] = scores @ PREFERENCES["intelligibility"]
    means = scores.groupby("setting").mean()
    lead, late = (
        scores.loc["fitted"] - scores.loc[rival]
        for rival in (f"alpha {fit['alpha']:g}", means["merit"].drop("fitted").idxmax())
    )
    leads = {name: interval(column) for name, column in lead.groupby("speaker").mean().items()}
    hindsight = interval(late["merit"].groupby("speaker").mean())
    return Outcome(
        fit["alpha"], fit["strengths"], means, leads, lead["merit"].groupby("noise").mean(), hindsight
    )


def _column(outcome: Outcome) -> dict[str, str]:
    extremes = ", ".join(f"{lead:+.3f}" for lead in (outcome.by_noise.min(), outcome.by_noise.max()))
    settings = {
        "unprocessed": "alpha 0",
        "default alpha of 1": "alpha 1",
        "best single alpha": f"alpha {outcome.alpha:g}",
        "fitted": "fitted",
    }
    return {
        "Best single alpha": f"{outcome.alpha:g}",
        f"Strengths at {', '.join(map(str, ANCHORS_HZ))} Hz": ", ".join(
            f"{value:g}" for value in outcome.strengths
        ),
        **{
            f"HASPI / HASQI, {name}": "{haspi:.3f} / {hasqi:.3f}".format(**outcome.means.loc[setting])
            for name, setting in settings.items()
        },
        "The fit's lead in HASPI": outcome.leads["haspi"].text("+.3f"),
        "The fit's lead in HASQI": outcome.leads["hasqi"].text("+.3f"),
        "**The fit's lead in merit**": outcome.leads["merit"].text("+.3f"),
        "The same, in the worst and the best noise": extremes.replace("-", "−"),
        "The same, over the best alpha in hindsight": outcome.hindsight.text("+.3f"),
        "**Does fitting win?**": "Yes" if outcome.wins else "No",
    }


def trial_table(folder: str | Path) -> str:
    """Both listeners' results, as a Markdown table."""
    columns = [_column(outcome_of(folder, listener)) for listener in LISTENERS]
    rows = [["", *(f"{listener.capitalize()} loss" for listener in LISTENERS)], ["---"] * (1 + len(columns))]
    rows += [[label, *(column[label] for column in columns)] for label in columns[0]]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
