"""One for recordings, which is fast, and one for live sound, which is prompt.

Both take float64 (channels, samples) in pieces, and return samples that line up with their input.

soxr is the fast one. It filters in large blocks, so it holds sound back for tens or hundreds of milliseconds,
and then lets it go in a burst.
"""

import math
from functools import lru_cache

import numpy as np
import soxr

from tvf.kernels.compiling import compiled
from tvf.kernels.simd import fill, last, load, shift


class BlockResampler:
    """soxr, at its default quality."""

    def __init__(self, rate: float, new_rate: float, channels: int) -> None:
        self._streams = [soxr.ResampleStream(rate, new_rate, 1, "float64") for _ in range(channels)]

    def process(self, x: np.ndarray, final: bool) -> np.ndarray:
        """The samples that are ready, or all that are left if this piece is the `final` one."""
        return np.stack([stream.resample_chunk(row, final) for stream, row in zip(self._streams, x)])


# A sound card cannot wait for that. The prompt resampler applies the same low-pass filter, a sinc under a
# Kaiser window, directly: each sample is returned as soon as the last input under its filter has come. A
# table holds the filter at 512 places between two inputs, and we interpolate between those, so any ratio will
# do.
REACH = 96  # of the filter to each side, in samples at the lower rate
CUTOFF, KAISER_BETA = 0.95687, 12.82  # fitted to soxr's impulse response; the cutoff is a share of Nyquist
PHASES, LANES = 512, 8


def reach_of(rate: float, new_rate: float) -> int:
    """How many samples of the input lie under each half of the filter. Both halves make whole vectors."""
    return math.ceil(REACH * max(1, rate / new_rate) / (LANES // 2)) * (LANES // 2)


@lru_cache(maxsize=8)
def _filters(rate: float, new_rate: float) -> np.ndarray:
    """(PHASES + 1, vectors, LANES): the taps for each place between two inputs."""
    reach, narrowing = reach_of(rate, new_rate), min(1, new_rate / rate)
    distance = narrowing * (np.arange(1 - reach, reach + 1) - np.linspace(0, 1, PHASES + 1)[:, None])
    window = np.i0(KAISER_BETA * np.sqrt(np.maximum(1 - (distance / REACH) ** 2, 0))) / np.i0(KAISER_BETA)
    return (narrowing * CUTOFF * np.sinc(CUTOFF * distance) * window).reshape(PHASES + 1, -1, LANES)


@compiled
def _interpolate(x: np.ndarray, places: np.ndarray, filters: np.ndarray) -> np.ndarray:
    """Filter x (channels, samples, 1) with its first tap at each of `places`, which need not be whole."""
    y = np.empty((len(x), len(places)))
    for channel in range(len(x)):
        for n in range(len(places)):
            start, phase = divmod(int(places[n] * PHASES), PHASES)
            early = late = fill(load(filters, (0, 0), LANES), 0.0)
            for i in range(filters.shape[1]):
                samples = load(x, (channel, start + i * LANES), LANES)
                early += samples * load(filters, (phase, i), LANES)
                late += samples * load(filters, (phase + 1, i), LANES)
            sums, total = early + (late - early) * fill(early, places[n] * PHASES % 1), 0.0
            for _ in range(LANES):
                sums, total = shift(sums, sums), total + last(sums)
            y[channel, n] = total
    return y


class PromptResampler:
    """Returns each sample once the input has run `reach` samples past it."""

    def __init__(self, rate: float, new_rate: float, channels: int) -> None:
        self._rate, self._new_rate, self._filters = rate, new_rate, _filters(rate, new_rate)
        self.reach = reach_of(rate, new_rate)
        self._held, self._dropped, self._given = np.zeros((channels, self.reach - 1)), 0, 0

    def process(self, x: np.ndarray, final: bool) -> np.ndarray:
        """The samples that are ready, or all that are left if this piece is the `final` one."""
        held = np.concatenate([self._held, x, np.zeros((len(x), self.reach * final))], axis=1)
        room = held.shape[1] - 2 * self.reach + 1  # places at which the whole filter fits
        bound = math.ceil((self._dropped + room) * self._new_rate / self._rate) + 1
        places = np.arange(self._given, bound) * self._rate / self._new_rate - self._dropped
        places = places[places < room]
        self._held, self._dropped = held[:, max(room, 0) :], self._dropped + max(room, 0)
        self._given += len(places)
        return _interpolate(held.reshape(*held.shape, 1), places, self._filters)
