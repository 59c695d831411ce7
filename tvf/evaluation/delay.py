"""By how many samples an output is late, without mistaking a filter for a delay.

Most denoisers work in frames and answer late. A few milliseconds are enough to ruin SI-SDR, which compares
sample with sample. The peak of the plain cross-correlation is no safe guide: a minimum-phase filter, such as
ours, answers at once and yet moves that peak.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage, signal

from tvf.filters.bands import SAMPLE_RATE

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
