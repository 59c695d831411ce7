"""From two recordings of any length, one perhaps late, to one row of scores.

The metrics were made for sentences, and the ear model needs tens of megabytes for each second. So a first
pass finds the delay and plans the cuts, and a second reads the pieces one at a time. A file of up to 30 s
with no delay is one piece, and scores as it does in the study.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise, repeat
from pathlib import Path

import numpy as np
import soxr
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage, signal

from tvf.data.testsets import SLACK
from tvf.errors import PathError, TvfError, naming
from tvf.evaluation.measures import SIDES, Measure
from tvf.evaluation.metrics import LONGEST_S, check_pair
from tvf.evaluation.scores import Row
from tvf.filters.bands import SAMPLE_RATE
from tvf.media.reading import open_audio

# By how many samples an output is late, without mistaking a filter for a delay. Most denoisers work in frames
# and answer late. A few milliseconds are enough to ruin SI-SDR, which compares sample with sample. The peak
# of the plain cross-correlation is no safe guide: a minimum-phase filter, such as ours, answers at once and
# yet moves that peak.

SPEECH_HZ = (100, 4_000)  # what even a telephone keeps
STANDS_OUT = 7  # times the RMS of the correlation around it; unrelated sounds stay below
SEGMENT, SHORT = 4_096, SAMPLE_RATE // 500
UNSURE = 8  # samples by which an estimated minimum phase may be out


def _rough(clean: np.ndarray, output: np.ndarray, lead: int) -> int | None:
    """First, roughly. With every frequency given the same weight, the correlation has one sharp peak in place of
    one for each period of the voice. Sound that repeats has several, and we take the nearest.
    """
    size = fft.next_fast_len(len(clean) + len(output), real=True)
    cross, hz = fft.rfft(output, size) * fft.rfft(clean, size).conj(), fft.rfftfreq(size, 1 / SAMPLE_RATE)
    level = ndimage.uniform_filter1d(np.abs(cross), 1 + 10 * size // SAMPLE_RATE)  # over 10 Hz
    cross *= ((SPEECH_HZ[0] < hz) & (hz < SPEECH_HZ[1])) / (np.abs(level) + 1e-20)
    correlation = np.abs(np.roll(fft.irfft(cross, size), len(clean)))
    high = np.flatnonzero(correlation >= 0.6 * correlation.max())
    peak = high[np.abs(high - len(clean) - lead).argmin()]
    around = correlation[max(peak - SEGMENT, 0) : peak + SEGMENT]
    return int(peak - len(clean) - lead) if around.max() > STANDS_OUT * np.sqrt(np.mean(around**2)) else None


def _minimum_phase(magnitude: np.ndarray) -> np.ndarray:
    """The phase of the quickest filter with this magnitude.

    Then exactly. We estimate the filter from the clean speech to the output, and try two explanations of its
    phase: none but a delay, as a spectral mask leaves, or the minimum phase that belongs to its magnitude,
    and a delay. Each frequency counts by how many frames agree on its phase, so neither noise nor one click
    has much say.
    """
    cepstrum = fft.irfft(np.log(magnitude))
    return 2 * fft.rfft(cepstrum[: len(magnitude) - 1], len(cepstrum)).imag


def _misfits(clean: np.ndarray, output: np.ndarray) -> np.ndarray:
    """From 0 to 1, how badly a mask and a minimum-phase filter fit, at delays of -SEGMENT / 2 and up."""
    frames = (
        sliding_window_view(np.pad(audio, SEGMENT), SEGMENT)[:: SEGMENT // 2] for audio in (clean, output)
    )
    x, y = (fft.rfft(part * signal.get_window("hann", SEGMENT)) for part in frames)
    products, wanted = y * x.conj(), (np.abs(x) ** 2).sum(axis=0) + 1e-20
    cross, directions = products.sum(axis=0), products / (np.abs(products) + 1e-30) ** 0.5
    agreeing = np.abs(directions.sum(axis=0)) ** 2 / (
        (np.abs(directions) ** 2).sum(axis=0) + 1e-30
    )  # 1 by chance
    trusted = agreeing >= min(6, agreeing.max() / 2)
    gain = np.interp(
        np.arange(len(cross)), np.flatnonzero(trusted), (np.abs(cross) / wanted + 1e-10)[trusted]
    )
    phases = trusted * agreeing * np.exp(1j * np.angle(cross))
    fits = (
        np.abs(fft.irfft([phases, phases * np.exp(-1j * _minimum_phase(gain))]))
        / fft.irfft(np.abs(phases))[0]
    )
    return 1 - np.fft.fftshift(fits, axes=1)


def _simplest(misfits: np.ndarray, rough: int) -> int:
    """A filter that varies in time fits neither story well, and over the few frequencies that stand above loud
    noise its phase can pass for a short delay. So a delay of under 2 ms is believed only if it fits several
    times better than none.
    """
    delays, (as_mask, as_filter) = rough + np.arange(SEGMENT) - SEGMENT // 2, misfits
    best = int(delays[(as_filter if 2 * as_filter.min() < as_mask.min() else as_mask).argmin()])
    if abs(best) >= SHORT:
        return best
    if abs(best) <= UNSURE and as_filter.min() < as_mask.min():
        return 0
    without = min(as_mask[delays == 0].min(), as_filter[np.abs(delays) <= abs(best) // 2].min())
    return best if without > 6 * misfits.min() + 0.02 else 0


def find_delay(clean: np.ndarray, output: np.ndarray, lead: int = 0) -> int | None:
    """Samples by which the output is late, or None if it does not follow the clean waveform at any delay.

    `output` may begin `lead` samples before `clean` does.
    """
    if (
        not (np.isfinite(clean).all() and np.isfinite(output).all())
        or (rough := _rough(clean, output, lead)) is None
    ):
        return None
    moved = np.pad(output, len(clean))[len(clean) + lead + rough :][: len(clean)]
    return _simplest(_misfits(clean.astype(float), moved.astype(float)), rough)


# Any stretch of a recording, in memory that does not grow with its length. A lecture does not fit in memory
# as easily as a sentence does, and not every format can seek exactly. So a recording is decoded from its
# start for each pass, and only the stretch in hand is kept.


def channel_count(path: Path) -> int:
    """How many channels a recording has."""
    with naming(path), open_audio(path) as recording:
        return recording.channels


def _blocks(path: Path, channel: int | None) -> Iterator[np.ndarray]:
    """What `read_mono` gives, a block at a time, or else one channel. A mono file stands for any channel."""
    with naming(path), open_audio(path, repeatable=True) as recording:
        kept = slice(None) if channel is None or recording.channels == 1 else slice(channel, channel + 1)
        blocks = (block[:, kept].mean(axis=1).astype(np.float32) for block in recording.blocks)
        if recording.rate == SAMPLE_RATE:
            yield from blocks
        else:
            resampler = soxr.ResampleStream(recording.rate, SAMPLE_RATE, 1)
            yield from map(resampler.resample_chunk, blocks)
            yield resampler.resample_chunk(np.empty(0, np.float32), last=True)


def stretches(path: Path, spans: Iterable[range], channel: int | None = None) -> Iterator[np.ndarray]:
    """The 48 kHz samples of each span, with zeros outside the recording. Spans come in order, apart.

    The channels are averaged, unless one is chosen.
    """
    blocks, block, at = _blocks(path, channel), np.empty(0, np.float32), 0
    for span in spans:
        stretch = np.zeros(len(span), np.float32)
        while True:
            part = block[max(span.start - at, 0) : max(span.stop - at, 0)]
            stretch[max(at - span.start, 0) :][: len(part)] = part
            if at + len(block) >= span.stop or (following := next(blocks, None)) is None:
                break
            block, at = following, at + len(block)
        yield stretch


def survey(path: Path, channel: int | None = None) -> tuple[int, np.ndarray]:
    """A recording's length in 48 kHz samples, and the energy in each of its seconds."""
    length, energies = 0, dict[int, float]()
    for block in _blocks(path, channel):
        for part in np.split(block, range(-length % SAMPLE_RATE, len(block), SAMPLE_RATE)):
            second, length = length // SAMPLE_RATE, length + len(part)
            energies[second] = energies.get(second, 0.0) + float(np.square(part, dtype=float).sum())
    return length, np.array([*energies.values()] or [0.0])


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
