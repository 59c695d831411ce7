"""Measures that score the left and the right channel, and the columns for the better ear.

This is `tvf evaluate --binaural`. Each ear has measures of its own, so an ear that hears nothing does not
cost the other ear its scores.
"""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
from clarity.utils.audiogram import Audiogram

from tvf.errors import TvfError
from tvf.evaluation.measures import Measure, chosen_measures
from tvf.evaluation.score_files import Row
from tvf.files import key_of
from tvf.hearing.audiograms import load_audiogram
from tvf.hearing.protocols import PROTOCOLS, hearing_scores

SIDES = ("left", "right")  # in the order of a stereo file's channels


def _on_channel(
    measure: Measure, channel: int, clean: np.ndarray, outputs: list[np.ndarray]
) -> list[dict[str, float]]:
    return measure.compute(clean[:, channel], [output[:, channel] for output in outputs])


def _hearing(
    audiogram: Audiogram, protocol: str, channel: int, clean: np.ndarray, outputs: list[np.ndarray]
) -> list[dict[str, float]]:
    """The calibrated protocol sets the level of the speech. Setting it for each ear alone would undo the head's
    shadow, so both ears get one gain, which brings their mean power to 65 dB SPL.
    """
    heard, speech_rms = (
        [output[:, channel] for output in outputs],
        np.sqrt(np.mean(np.square(clean, dtype=float))),
    )
    try:
        return hearing_scores(clean[:, channel], heard, audiogram, protocol, float(speech_rms))
    except TvfError as error:
        raise TvfError(f"{SIDES[channel]} ear: {error}") from error


def _hearing_measures(source: str, protocols: Iterable[str], listener: str | None) -> list[Measure]:
    labels, audiograms = zip(*(load_audiogram(source, side, listener) for side in SIDES))
    label = labels[0] if labels[0] == labels[1] else f"custom{key_of(labels)[:6]}"
    return [
        Measure(
            (f"haspi_{label}_{protocol}_{side}", f"hasqi_{label}_{protocol}_{side}"),
            partial(_hearing, audiograms[channel], protocol, channel),
            binaural=True,
        )
        for protocol in protocols
        for channel, side in enumerate(SIDES)
    ]


def binaural_measures(
    metrics: list[str],
    audiograms: list[str],
    protocols: list[str],
    listener: str | None = None,
    *,
    recognisers: Sequence[str] = (),
) -> list[Measure]:
    """As `chosen_measures`, for each ear. An audiogram that names no ear serves for both."""
    plain, found = chosen_measures(metrics, [], protocols, recognisers=recognisers), list[Measure]()
    others = [measure for measure in plain if not measure.columns[0].startswith("haspi_")]
    for source in (audiograms or ["moderate"]) if others != plain else []:
        found += _hearing_measures(source, protocols or PROTOCOLS, listener)
    for measure in others:
        for channel, side in enumerate(SIDES):
            columns = tuple(f"{column}_{side}" for column in measure.columns)
            found.append(Measure(columns, partial(_on_channel, measure, channel), binaural=True))
    return list({measure.columns: measure for measure in found}.values())


def better_columns(columns: Iterable[str]) -> list[str]:
    """The better-ear column of each hearing index that these columns give for both ears.

    As in pyclarity, the better ear is the higher of the two scores. It is chosen for each file and each
    index.
    """
    indices = (column for column in columns if column.startswith(("haspi_", "hasqi_")))
    return [f"{column.removesuffix('_left')}_better" for column in indices if column.endswith("_left")]


def add_better_ear(row: Row, columns: Iterable[str]) -> None:
    """Give a row its better-ear scores. If one ear has no score, the better ear has none, for the same reason."""
    for better in better_columns(columns):
        ears = [better.removesuffix("better") + side for side in SIDES]
        if reasons := [row.problems[ear] for ear in ears if ear not in row.values]:
            row.problems[better] = reasons[0]
        else:
            row.values[better] = max(row.values[ear] for ear in ears)
