"""From two recordings of any length, one perhaps late, to one row of scores.

The metrics were made for sentences, and the ear model needs tens of megabytes for each second. So a first
pass finds the delay and plans the cuts, and a second reads the pieces one at a time. A file of up to 30 s
with no delay is one piece, and scores as it does in the study.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise, repeat
from pathlib import Path

import numpy as np

from tvf.data.testsets import SLACK
from tvf.errors import PathError, TvfError
from tvf.evaluation.binaural import SIDES
from tvf.evaluation.delay import find_delay
from tvf.evaluation.measures import Measure
from tvf.evaluation.metrics import LONGEST_S, check_pair
from tvf.evaluation.score_files import Row
from tvf.evaluation.tracks import channel_count, stretches, survey
from tvf.filters.bands import SAMPLE_RATE

PIECE_S, EXCERPT_S, MAX_DELAY_S = 15, 20, 10
PAUSE_DB = -30  # a piece this far below the loudest holds no speech to compare with
SILENCE_DB = -100  # with no clean file to say where the speech is, only silence is left out
FACTS = ("delay_ms", "pieces", "pauses")


@dataclass
class Plan:
    """How one recording is to be scored. With no `clean` file, it is judged alone."""

    clean: Path | None
    processed: Path
    spans: list[range] = field(default_factory=list)  # in the clean file's time
    delay: int = 0
    facts: dict[str, float] = field(default_factory=dict)  # reported beside the scores
    fault: str = ""
    binaural: bool = False  # the two channels are kept apart


def _delay(
    clean: Path, processed: Path, length: int, energies: np.ndarray, channel: int | None
) -> int | None:
    """The delay during the loudest stretch of the clean file."""
    start = SAMPLE_RATE * int(np.convolve(energies, np.ones(min(EXCERPT_S, len(energies))), "valid").argmax())
    stop, reach = min(start + EXCERPT_S * SAMPLE_RATE, length), MAX_DELAY_S * SAMPLE_RATE
    lead = min(start, reach)
    [wanted], [heard] = (
        stretches(clean, [range(start, stop)], channel),
        stretches(processed, [range(start - lead, stop + reach)], channel),
    )
    return find_delay(wanted, heard, lead) if length else None


def _common(clean_length: int, length: int, delay: int) -> range:
    """A late output may be longer by its delay, or keep its length and lose the end. Either way we score the
    time that both files cover.
    """
    if not min(delay, 0) - SLACK <= length - clean_length <= max(delay, 0) + SLACK:
        raise TvfError(
            f"the lengths differ: {clean_length / SAMPLE_RATE:.2f} s and {length / SAMPLE_RATE:.2f} s"
        )
    return range(max(-delay, 0), min(clean_length, length - delay) if delay else clean_length)


def _cut(whole: range, energies: np.ndarray, pause_db: float) -> tuple[list[range], int]:
    """The equal pieces that are not pauses, and how many there were in all."""
    if len(whole) <= LONGEST_S * SAMPLE_RATE:
        return [whole], 1
    edges = np.linspace(whole.start, whole.stop, math.ceil(len(whole) / (PIECE_S * SAMPLE_RATE)) + 1).astype(
        int
    )
    spans = [range(*ends) for ends in pairwise(edges)]
    levels = np.array(
        [energies[-(-span.start // SAMPLE_RATE) : span.stop // SAMPLE_RATE].mean() for span in spans]
    )
    pauses = levels < levels.max() * 10 ** (pause_db / 10)
    return [span for span, pause in zip(spans, pauses) if not pause], len(spans)


def _reason(error: TvfError, plan: Plan) -> str:
    if not isinstance(error, PathError):
        return str(error)
    return f"{'clean' if error.args[0] == plan.clean else 'processed'} file: {error.args[1]}"


def _check_two_ears(clean: Path | None, processed: Path) -> None:
    """A mono clean file will do, as the reference for both ears."""
    for path, allowed in ((processed, (2,)), (clean, (1, 2))):
        if path and (count := channel_count(path)) not in allowed:
            raise PathError(path, f"--binaural needs 2 channels, and it has {count}")


def planned(clean: Path | None, processed: Path, align: bool, binaural: bool = False) -> Plan:
    """The first pass.

    Two ears share one delay and one set of cuts. The delay is measured in the ear where the clean speech is
    louder, or in the other ear if it cannot be found there.
    """
    plan, by_channel = Plan(clean, processed, binaural=binaural), {}
    try:
        if binaural:
            _check_two_ears(clean, processed)
        for channel in (0, 1) if binaural else (None,):
            length, by_channel[channel] = survey(clean or processed, channel)
        energies = np.sum(list(by_channel.values()), axis=0)
        if not np.isfinite(energies).all():
            raise TvfError(f"the {'clean' if clean else 'processed'} file holds samples that are not finite")
        if clean and align:
            loudest_first = sorted(by_channel, key=lambda channel: -by_channel[channel].sum())
            delays = (_delay(clean, processed, length, energies, channel) for channel in loudest_first)
            delay = next((found for found in delays if found is not None), None)
            plan.delay, plan.facts["delay_ms"] = (
                delay or 0,
                np.nan if delay is None else 1000 * delay / SAMPLE_RATE,
            )
        whole = _common(length, survey(processed)[0], plan.delay) if clean else range(length)
        plan.spans, count = _cut(whole, energies, PAUSE_DB if clean else SILENCE_DB)
        plan.facts |= {"pieces": len(plan.spans), "pauses": count - len(plan.spans)} if count > 1 else {}
    except TvfError as error:
        plan.fault, plan.facts = _reason(error, plan), {}
    return plan


def _read(path: Path, spans: list[range], binaural: bool) -> Iterator[np.ndarray]:
    if not binaural:
        return stretches(path, spans)
    return map(np.column_stack, zip(stretches(path, spans, 0), stretches(path, spans, 1)))


def pieces(plan: Plan) -> Iterator[tuple[np.ndarray | None, np.ndarray]]:
    """The second pass: the clean and the processed samples of each piece, lined up."""
    late = [range(span.start + plan.delay, span.stop + plan.delay) for span in plan.spans]
    outputs = _read(plan.processed, late, plan.binaural)
    return zip(_read(plan.clean, plan.spans, plan.binaural) if plan.clean else repeat(None), outputs)


def score_piece(clean: np.ndarray | None, output: np.ndarray, measures: list[Measure]) -> Row | str:
    """The scores of one piece, or what is wrong with its audio.

    A piece can fail in two ways. If its audio is at fault, as when the output has gone silent, the whole file
    is: to leave that piece out would flatter the denoiser. If one metric finds too little speech in it, the
    other pieces still count.
    """
    row, reference = Row(""), output if clean is None else clean
    places = [f"{side} channel: " for side in SIDES] if output.ndim == 2 else [""]
    for place, wanted, heard in zip(places, np.atleast_2d(reference.T), np.atleast_2d(output.T)):
        try:
            check_pair(wanted, heard)
        except TvfError as error:
            return place + (str(error).replace("clean", "processed") if clean is None else str(error))
    for measure in measures:
        try:
            values = list(measure.compute(reference, [output])[0].values())
        except TvfError as error:
            row.problems |= dict.fromkeys(measure.columns, str(error))
        else:
            row.values |= dict(zip(measure.columns, values))
    return row


def combined(plan: Plan, results: list[Row | str], columns: list[str]) -> Row:
    """The mean over a recording's pieces."""
    rows, faults = (
        [result for result in results if isinstance(result, Row)],
        [plan.fault] if plan.fault else [],
    )
    for span, result in zip(plan.spans, results):
        where = (
            f" from {span.start / SAMPLE_RATE:.0f} to {span.stop / SAMPLE_RATE:.0f} s"
            if "pieces" in plan.facts
            else ""
        )
        faults += [result + where] if isinstance(result, str) else []
    if faults:
        return Row("", problems=dict.fromkeys(columns, faults[0]))
    row = Row("")
    for column in columns:
        values = [piece.values[column] for piece in rows if column in piece.values]
        if values and np.isfinite(values).all():
            row.values[column] = round(float(np.mean(values)), 4)
        else:
            row.problems[column] = "the score is not finite" if values else rows[0].problems[column]
    row.values |= plan.facts if row.values else {}
    return row
