"""From the ear's output to HASPI and HASQI: pyclarity's sums, as array operations or compiled code.

Each index is built from the reference, and then scores any number of outputs.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numba
import numpy as np
from clarity.evaluator.haspi import eb, ip
from scipy import fft

from tvf.errors import TvfError
from tvf.hearing.ear import CHANNELS, RATE, SMALL, Nerve
from tvf.kernels.compiling import compiled
from tvf.kernels.simd import fill, load, store

SEGMENT = 384  # 16 ms
HOP = SEGMENT // 2
LAGS = 24  # 1 ms
LANES = 56  # all 49 lags, rounded up to whole registers
SILENCE_DB = 2.5
DITHER_DB = 0.1
MODULATIONS_HZ = np.array([2, 6, 10, 16, 25, 40, 64, 100, 160, 256])
SUB_RATE = 2_560.0
STEP = int(RATE // SUB_RATE)
TAPS = (np.hanning(54)[1:-1] / np.hanning(54).sum()).astype(np.float32)
WINDOW = np.hanning(SEGMENT).astype(np.float32)
WINDOWS = (WINDOW[HOP:], WINDOW, WINDOW[:HOP])  # of the first, a middle and the last segment
UNBIAS = tuple(1 / np.correlate(w, w, "full")[len(w) - 1 - LAGS : len(w) + LAGS] for w in WINDOWS)


def _audible(level_db: np.ndarray) -> np.ndarray:
    """Which rows of (times, 32) are above the threshold of hearing. Both indices ignore the others."""
    audible = np.exp(level_db.astype(float) * (np.log(10) / 20)).mean(axis=1) > 10 ** (SILENCE_DB / 20)
    if audible.sum() < 2:
        raise TvfError("the clean speech is below the threshold of hearing")
    return audible


@compiled
def subsampled(level_db: np.ndarray) -> np.ndarray:
    """pyclarity's `env_filter` of (samples, 32), computing only the samples that it keeps."""
    kept = np.empty((-(-len(level_db) // STEP), CHANNELS), np.float32)
    for n in range(len(kept)):
        total = fill(load(level_db, (0,), CHANNELS), 0.0)
        first = n * STEP + 1 - len(TAPS) // 2
        for t in range(max(first, 0), min(first + len(TAPS), len(level_db))):
            total += load(level_db, (t,), CHANNELS) * fill(total, TAPS[t - first])
        store(kept, (n,), total)
    return kept


@cache
def _modulation_filters() -> np.ndarray:
    """Ten real kernels that equal pyclarity's demodulation, low-pass filter and remodulation."""
    halves = np.floor(0.24 * np.minimum(10 / MODULATIONS_HZ, 1) * SUB_RATE / 2).astype(int)
    windows = np.array([np.pad(np.hanning(2 * half + 1), halves[0] - half) for half in halves])
    carriers = 2 * np.cos(
        2 * np.pi * np.outer(MODULATIONS_HZ, np.arange(-halves[0], halves[0] + 1)) / SUB_RATE
    )
    carriers[0] = 1  # the lowest band is a low-pass filter
    return (windows / windows.sum(axis=1, keepdims=True) * carriers).astype(np.float32)


def modulation_bands(cepstra: np.ndarray) -> np.ndarray:
    """pyclarity's `fir_modulation_filter`: (samples, shapes) to (shapes, 10, samples)."""
    kernels = _modulation_filters()
    half = kernels.shape[1] // 2
    size = fft.next_fast_len(len(cepstra) + 2 * half + 1, real=True)
    bands = fft.irfft(fft.rfft(cepstra.T, size)[:, None] * fft.rfft(kernels, size), size)
    return bands[..., half : half + len(cepstra)]


def _modulations(level_db: np.ndarray) -> np.ndarray:
    """Envelopes (samples, 32) as (5 spectral shapes, 10 bands, samples), each with no mean and a norm of 1."""
    shapes = np.cos(np.outer(np.linspace(0, np.pi, CHANNELS), np.arange(1, 6))).astype(np.float32)
    cepstra = level_db @ shapes
    bands = modulation_bands(cepstra - cepstra.mean(axis=0, dtype=float).astype(np.float32))
    bands -= bands.mean(axis=2, keepdims=True)
    bands /= np.sqrt(np.einsum("smt,smt->sm", bands, bands) + SMALL)[..., None]
    return bands


class Haspi:
    """HASPI v2 against one reference. `noise` is unit noise, at least twice the size of the subsampled envelopes."""

    def __init__(self, reference: Nerve, noise: np.ndarray) -> None:
        slow = subsampled(reference.level_db)
        self.audible = _audible(slow)
        own, self.dither = DITHER_DB * noise[: 2 * self.audible.sum() * CHANNELS].reshape(2, -1, CHANNELS)
        self.wanted = _modulations(slow[self.audible] + own)

    def score(self, output: Nerve) -> float:
        heard = _modulations(subsampled(output.level_db)[self.audible] + self.dither)
        correlations = np.abs(np.einsum("smt,smt->sm", self.wanted, heard)).mean(axis=0, dtype=float)
        *network, scale = ip.get_neural_net()
        return float(ip.nn_feed_forward_ensemble(correlations, *network)[0] / scale)


def smoothed(level_db: np.ndarray) -> np.ndarray:
    """pyclarity's `env_smooth`: (samples, 32) to (segments, 32)."""
    halves = level_db[: len(level_db) // HOP * HOP].reshape(-1, HOP, CHANNELS)
    rising, falling = (WINDOW.reshape(2, -1) / WINDOWS[0].sum() @ halves).swapaxes(0, 1).astype(float)
    return np.concatenate([falling[:1], (rising[1:-1] + falling[2:]) / 2, rising[-1:]])


@numba.njit(nogil=True, fastmath={"reassoc", "contract"})  # sums in any order, so that they fill the lanes
def _centred(x: np.ndarray, window: np.ndarray, into: np.ndarray) -> float:
    """Window x and remove its mean. Returns the energy that is left."""
    total = energy = np.float32(0)
    for t in range(len(window)):
        total += x[t] * window[t]
    mean = total / np.float32(len(window))
    for t in range(len(window)):
        into[t] = x[t] * window[t] - mean
        energy += into[t] * into[t]
    return float(energy)


@compiled
def _segment(n: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The window of a segment, and what undoes its taper at each lag."""
    kind = 0 if n == 0 else 2 if n == count - 1 else 1
    return WINDOWS[kind], UNBIAS[kind]


@compiled
def powers(motion: np.ndarray) -> np.ndarray:
    """The power (32, segments) that pyclarity's `bm_covary` gives for the reference."""
    power = np.empty((len(motion), motion.shape[1] // HOP))
    scratch = np.empty(SEGMENT, np.float32)
    for channel, n in np.ndindex(power.shape):
        window, unbias = _segment(n, power.shape[1])
        power[channel, n] = 2 * unbias[LAGS] * _centred(motion[channel, n * HOP :], window, scratch)
    return power


@compiled
def correlations(reference: np.ndarray, output: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """The highest correlation within 1 ms (32, segments), as in pyclarity's `bm_covary`, where `counted` is true."""
    result = np.zeros(counted.shape)
    sums = np.empty((1, LANES), np.float32)
    x = np.zeros((SEGMENT + LANES, 1), np.float32)
    y = np.empty(SEGMENT, np.float32)
    for channel, n in np.argwhere(counted):
        window, unbias = _segment(n, counted.shape[1])
        x[LAGS + len(window) :] = 0
        wanted = _centred(reference[channel, n * HOP :], window, x.ravel()[LAGS:]) * unbias[LAGS]
        heard = _centred(output[channel, n * HOP :], window, y) * unbias[LAGS]
        total = fill(load(x, (0,), LANES), 0.0)
        for t in range(len(window)):
            total += load(x, (t,), LANES) * fill(total, y[t])
        store(sums, (0,), total)
        peak = 0.0
        for lag in range(len(unbias)):
            peak = max(peak, abs(sums[0, lag] * unbias[lag]))
        if min(wanted, heard) > SMALL:
            result[channel, n] = min(peak / np.sqrt(wanted * heard), 1.0)
    return result


@contextmanager
def seeded(seed: int = 0) -> Iterator[None]:
    """pyclarity draws from NumPy's global generator: seed it, and put it back afterwards."""
    saved = np.random.get_state()
    np.random.seed(seed)
    try:
        yield
    finally:
        np.random.set_state(saved)


class Hasqi:
    """HASQI v2 against one reference. `spectrum_db` is a signal's long-term spectrum in the cochlea."""

    def __init__(self, reference: Nerve, spectrum_db: np.ndarray) -> None:
        self.motion = reference.motion
        self.spectrum_db = spectrum_db
        self.wanted = smoothed(reference.level_db)
        self.power = powers(reference.motion)
        _audible(self.wanted)
        self.counted = (np.sqrt(self.power) > SILENCE_DB) & _audible(np.sqrt(self.power).T)

    def score(self, output: Nerve, spectrum_db: np.ndarray) -> float:
        heard = smoothed(output.level_db)
        with seeded():
            cepstral = eb.mel_cepstrum_correlation(self.wanted.T, heard.T, SILENCE_DB, 0.0)[0]
        correlation = correlations(self.motion, output.motion, self.counted)
        fine_structure = eb.ave_covary2(correlation, self.power, SILENCE_DB)[1][4]
        loudness, _, slope = eb.spectrum_diff(self.spectrum_db, spectrum_db)
        linear = 0.579 * np.clip(1 - loudness[1] / 2.5, 0, 1) + 0.421 * np.clip(1 - slope[1], 0, 1)
        return float(cepstral**2 * fine_structure * linear)
