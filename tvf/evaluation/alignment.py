"""Lining an output up with the clean speech, and cutting both into pieces that the metrics can take.

Most denoisers answer late, and a few milliseconds ruin SI-SDR. The peak of the plain cross-correlation is no
safe guide: a minimum-phase filter, such as ours, answers at once and yet moves that peak.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soxr
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage, signal, stats

from tvf.data.pools import rms
from tvf.data.testsets import SLACK
from tvf.errors import TvfError, naming
from tvf.evaluation.metrics import LONGEST_S, check_pair, estoi
from tvf.filters.bands import SAMPLE_RATE
from tvf.media.reading import open_audio

SPEECH_HZ = (100, 4_000)  # what even a telephone keeps
STANDS_OUT = 7  # times the RMS of the correlation around it; unrelated sounds stay below
SAME_SPEECH = 0.25  # the eSTOI that unrelated sounds stay below
SEGMENT = 4_096
SHORT = SAMPLE_RATE // 500  # a delay that a filter's phase can imitate
UNSURE = 8  # samples by which an estimated minimum phase may be out
PIECE_S, EXCERPT_S, MAX_DELAY_S = 15, 20, 10
PROBES = 24  # places at which the delay is measured again, to see whether it drifts
HARMLESS_SLIP = 2  # samples, over the whole recording
FACTS = ("delay_ms", "drift_ppm", "pieces", "pauses", "channels")  # columns beside the scores


class Sound:
    """An array at 48 kHz or a file, as (samples, channels). A long file is decoded anew for each pass."""

    def __init__(self, source: Path | np.ndarray) -> None:
        self.source = source
        self.length = 0
        self.kept: list[np.ndarray] = []
        head: list[np.ndarray] = []
        energies: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(1))
        for block in self.blocks():
            for part in np.split(block, range(-self.length % SAMPLE_RATE, len(block), SAMPLE_RATE)):
                energies[self.length // SAMPLE_RATE] += np.square(part, dtype=float).sum()
                self.length += len(part)
            head = [*head, block] if self.length <= LONGEST_S * SAMPLE_RATE else []
        self.kept = head
        self.channels = block.shape[1]
        self.energies = np.concatenate([*energies.values()])  # of each second

    def blocks(self) -> Iterator[np.ndarray]:
        """All of it in order, in at least one block."""
        if isinstance(self.source, np.ndarray):
            yield np.column_stack([self.source])
        elif self.kept:
            yield from self.kept
        else:
            with naming(self.source), open_audio(self.source, repeatable=True) as recording:
                resampler = soxr.ResampleStream(recording.rate, SAMPLE_RATE, recording.channels)
                for block in (block.astype(np.float32) for block in recording.blocks):
                    yield block if recording.rate == SAMPLE_RATE else resampler.resample_chunk(block)
                yield resampler.resample_chunk(np.empty((0, recording.channels), np.float32), last=True)

    def mono(self) -> np.ndarray:
        """All of it at once, with its channels mixed."""
        return with_channels(np.concatenate([*self.blocks()]), 1)[:, 0]

    def stretches(self, spans: Iterable[range], delay: int = 0) -> Iterator[np.ndarray]:
        """The samples `delay` after each span, with zeros outside the sound. Spans come in order, apart."""
        blocks = self.blocks()
        block = next(blocks)
        at = -delay
        for span in spans:
            stretch = np.zeros((len(span), self.channels), block.dtype)
            while True:
                part = block[max(span.start - at, 0) : max(span.stop - at, 0)]
                stretch[max(at - span.start, 0) :][: len(part)] = part
                if at + len(block) >= span.stop or (following := next(blocks, None)) is None:
                    break
                at += len(block)
                block = following
            yield stretch


def with_channels(clean: np.ndarray, count: int) -> np.ndarray:
    """The reference for an output of `count` channels. If a mix to mono cancels, the loudest one serves."""
    if count > 1 or clean.shape[1] == 1:
        return np.broadcast_to(clean, (len(clean), count)).copy()
    mixed = clean.mean(axis=1)
    loudest = max(clean.T, key=rms)
    return (loudest if rms(mixed) < 0.1 * rms(loudest) else mixed)[:, None]


def _correlation(clean: np.ndarray, output: np.ndarray) -> np.ndarray:
    """From a delay of -len(clean) up. Equal weight for each frequency gives one sharp peak, not one a period."""
    size = fft.next_fast_len(len(clean) + len(output), real=True)
    cross = fft.rfft(output, size) * fft.rfft(clean, size).conj()
    hz = fft.rfftfreq(size, 1 / SAMPLE_RATE)
    level = ndimage.uniform_filter1d(np.abs(cross), 1 + 10 * size // SAMPLE_RATE)  # over 10 Hz
    cross *= ((SPEECH_HZ[0] < hz) & (hz < SPEECH_HZ[1])) / (np.abs(level) + 1e-20)
    return np.abs(np.roll(fft.irfft(cross, size), len(clean)))


def _stands_out(correlation: np.ndarray, peak: int) -> bool:
    around = correlation[max(peak - SEGMENT, 0) : peak + SEGMENT]
    return bool(around.max() > STANDS_OUT * rms(around))


def _misfits(clean: np.ndarray, output: np.ndarray) -> np.ndarray:
    """From 0 to 1, how badly a mask and a minimum-phase filter fit, at delays of -SEGMENT / 2 and up.

    We estimate the filter from the clean speech to the output. Besides a delay, a mask leaves no phase, and a
    filter the minimum phase of its magnitude. Each frequency counts by how many frames agree on its phase.
    """
    frames = (sliding_window_view(np.pad(x, SEGMENT), SEGMENT)[:: SEGMENT // 2] for x in (clean, output))
    x, y = (fft.rfft(part * signal.get_window("hann", SEGMENT)) for part in frames)
    products = y * x.conj()
    cross = products.sum(axis=0)
    directions = products / (np.abs(products) + 1e-30) ** 0.5
    agreeing = np.abs(directions.sum(axis=0)) ** 2 / ((np.abs(directions) ** 2).sum(axis=0) + 1e-30)
    trusted = agreeing >= min(6, agreeing.max() / 2)  # chance gives 1
    gain = np.abs(cross) / ((np.abs(x) ** 2).sum(axis=0) + 1e-20) + 1e-10
    cepstrum = fft.irfft(np.log(np.interp(np.arange(len(gain)), np.flatnonzero(trusted), gain[trusted])))
    minimum_phase = 2 * fft.rfft(cepstrum[: SEGMENT // 2], SEGMENT).imag
    phases = trusted * agreeing * np.exp(1j * np.angle(cross))
    fits = np.abs(fft.irfft([phases, phases * np.exp(-1j * minimum_phase)])) / fft.irfft(np.abs(phases))[0]
    return 1 - np.fft.fftshift(fits, axes=1)


def find_delay(clean: np.ndarray, output: np.ndarray, lead: int = 0) -> int | None:
    """Samples by which a mono output is late, or None if the waveforms are unlike. It may begin `lead` early."""
    if not (np.isfinite(clean).all() and np.isfinite(output).all()):
        return None
    correlation = _correlation(clean, output)
    high = np.flatnonzero(correlation >= 0.6 * correlation.max())
    peak = int(high[np.abs(high - len(clean) - lead).argmin()])  # sound that repeats has several
    if not _stands_out(correlation, peak):
        return None
    moved = np.pad(output, len(clean))[peak:][: len(clean)]
    as_mask, as_filter = misfits = _misfits(clean.astype(float), moved.astype(float))
    delays = peak - len(clean) - lead + np.arange(SEGMENT) - SEGMENT // 2
    best = int(delays[(as_filter if 2 * as_filter.min() < as_mask.min() else as_mask).argmin()])
    if abs(best) >= SHORT:
        return best
    # In loud noise, a filter that varies in time can pass for a short delay, so ask for clear evidence.
    if abs(best) <= UNSURE and as_filter.min() < as_mask.min():
        return 0
    without = min(as_mask[delays == 0].min(), as_filter[np.abs(delays) <= abs(best) // 2].min())
    return best if without > 6 * misfits.min() + 0.02 else 0


def _delay(clean: Sound, output: Sound) -> tuple[int | None, int]:
    """The delay in the clean speech's loudest stretch, and the loudest channel that shows one."""
    window = np.ones(min(EXCERPT_S, len(clean.energies)))
    start = SAMPLE_RATE * int(np.convolve(clean.energies, window, "valid").argmax())
    stop = min(start + EXCERPT_S * SAMPLE_RATE, clean.length)
    lead = min(start, MAX_DELAY_S * SAMPLE_RATE)
    end = np.clip(output.length, stop, stop + MAX_DELAY_S * SAMPLE_RATE)
    wanted = with_channels(next(clean.stretches([range(start, stop)])), output.channels).T
    heard = next(output.stretches([range(start - lead, end)])).T
    channels = sorted(range(output.channels), key=lambda n: -rms(wanted[n]) * heard[n].any())
    for channel in channels:
        if (delay := find_delay(wanted[channel], heard[channel], lead)) is not None:
            return delay, channel
    pair = wanted[channels[0]], heard[channels[0], lead : lead + stop - start]
    check_pair(*pair)
    if estoi(*pair) < SAME_SPEECH:  # a vocoder keeps the speech, though not its waveform
        raise TvfError("the files do not match: the processed file does not hold the clean file's speech")
    return None, channels[0]


def _drift_ppm(clean: Sound, output: Sound, span: range, delay: int, channel: int) -> float:
    """How fast the delay grows, as it does between two clocks; 0 unless it clearly does."""
    if len(span) < SEGMENT or not np.isfinite(clean.energies.sum() + output.energies.sum()):
        return 0.0
    step = len(span) // PROBES
    probes = [range(start, start + min(step, SAMPLE_RATE)) for start in span[::step][:PROBES]]
    peaks = {}
    for probe, wanted, heard in zip(probes, clean.stretches(probes), output.stretches(probes, delay)):
        correlation = _correlation(with_channels(wanted, output.channels)[:, channel], heard[:, channel])
        if _stands_out(correlation, peak := int(correlation.argmax())):
            peaks[probe.start] = peak
    if len(peaks) < PROBES // 4:
        return 0.0
    slope, _, low, high = stats.theilslopes([*peaks.values()], [*peaks], 0.99)
    return float(1e6 * slope) if max(low, -high) * len(span) > HARMLESS_SLIP else 0.0


def is_pause(energies: np.ndarray, alone: bool) -> np.ndarray:
    """Which pieces or channels hold no speech. With no clean file to tell by, only silence counts."""
    return energies < energies.max() * 10 ** ((-100 if alone else -30) / 10)


class Alignment(NamedTuple):
    """How an output lies against the clean speech. Times are samples of the clean speech."""

    output: Sound
    delay: int
    span: range  # that both cover
    pieces: list[range]  # of the span, without the pauses
    facts: dict[str, float]  # those of FACTS that apply


def line_up(clean: Sound, output: Sound, align: bool = True) -> Alignment:
    """Find the delay, if `align`, and plan the cuts. Raises if the two sounds cannot be a pair."""
    if len({clean.channels, output.channels} - {1}) > 1:
        raise TvfError(f"the files have {clean.channels} and {output.channels} channels")
    facts: dict[str, float] = {"channels": output.channels} if output.channels > 1 else {}
    found, channel = _delay(clean, output) if align and clean.length else (0, 0)
    delay = found or 0
    if not min(delay, 0) - SLACK <= output.length - clean.length <= max(delay, 0) + SLACK:
        seconds = (f"{sound.length / SAMPLE_RATE:.2f} s" for sound in (clean, output))
        raise TvfError(f"the lengths differ: {' and '.join(seconds)}")
    span = range(max(-delay, 0), min(clean.length, output.length - delay) if delay else clean.length)
    if align:
        facts["delay_ms"] = np.nan if found is None else 1000 * delay / SAMPLE_RATE
        if drift := _drift_ppm(clean, output, span, delay, channel):
            facts["drift_ppm"] = drift
    if len(span) <= LONGEST_S * SAMPLE_RATE:
        return Alignment(output, delay, span, [span], facts)
    edges = np.linspace(span.start, span.stop, math.ceil(len(span) / (PIECE_S * SAMPLE_RATE)) + 1).astype(int)
    levels = [
        clean.energies[math.ceil(a / SAMPLE_RATE) : b // SAMPLE_RATE].mean() for a, b in pairwise(edges)
    ]
    pauses = is_pause(np.array(levels), alone=clean is output)
    pieces = [range(*ends) for ends, pause in zip(pairwise(edges), pauses) if not pause]
    return Alignment(output, delay, span, pieces, facts | {"pieces": len(pieces), "pauses": pauses.sum()})
