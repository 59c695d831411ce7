"""Other sample rates for the models that work only at 48 kHz: `paper`, and shapes with no compiled engine."""

import math
from functools import lru_cache

import numpy as np

from tvf.kernels.compiling import compiled
from tvf.kernels.simd import fill, last, load, shift
from tvf.runtime.buffering import Line, Queue
from tvf.runtime.engine import Engine, Limit, removable

REACH = 96  # of the resampler's filter to each side, in samples at the lower rate
CUTOFF = 0.95687  # as a share of Nyquist. This and the next are fitted to soxr's impulse response
KAISER_BETA = 12.82
PHASES = 512  # places between two inputs at which a table holds the filter
LANES = 8
SLACK = 64  # samples of padding, which make up for rounding in the two resamplers


def _reach(rate: float, new_rate: float) -> int:
    """How many samples of the input lie under each half of the filter. Both halves make whole vectors."""
    return math.ceil(REACH * max(1, rate / new_rate) / (LANES // 2)) * (LANES // 2)


@lru_cache(maxsize=8)
def _filters(rate: float, new_rate: float) -> np.ndarray:
    """(PHASES + 1, vectors, LANES): a sinc under a Kaiser window."""
    reach = _reach(rate, new_rate)
    narrowing = min(1, new_rate / rate)
    distance = narrowing * (np.arange(1 - reach, reach + 1) - np.linspace(0, 1, PHASES + 1)[:, None])
    window = np.i0(KAISER_BETA * np.sqrt(np.maximum(1 - (distance / REACH) ** 2, 0))) / np.i0(KAISER_BETA)
    return (narrowing * CUTOFF * np.sinc(CUTOFF * distance) * window).reshape(PHASES + 1, -1, LANES)


@compiled
def _interpolate(x: np.ndarray, places: np.ndarray, filters: np.ndarray) -> np.ndarray:
    """Filter x (channels, samples) with its first tap at each of `places`, which need not be whole."""
    y = np.zeros((len(x), len(places)))
    for channel in range(len(x)):
        for n in range(len(places)):
            start, phase = divmod(int(places[n] * PHASES), PHASES)
            early = late = fill(load(filters, (0, 0), LANES), 0.0)
            for i in range(filters.shape[1]):
                samples = load(x, (channel, start + i * LANES), LANES)
                early += samples * load(filters, (phase, i), LANES)
                late += samples * load(filters, (phase + 1, i), LANES)
            sums = early + (late - early) * fill(early, places[n] * PHASES % 1)
            for _ in range(LANES):
                y[channel, n] += last(sums)
                sums = shift(sums, sums)
    return y


class Resampler:
    """soxr's filter without its wait: each sample comes as soon as the last input under its filter has."""

    def __init__(self, rate: float, new_rate: float, channels: int) -> None:
        self._rate, self._new_rate = rate, new_rate
        self.filters = _filters(rate, new_rate)
        self.reach = _reach(rate, new_rate)
        self._held = np.zeros((channels, self.reach - 1))
        self._dropped = self._given = 0

    def advance(self, x: np.ndarray, final: bool) -> tuple[np.ndarray, np.ndarray]:
        """Take the next samples. Returns the input under the filter, and the places in it of the new outputs."""
        held = np.concatenate([self._held, x, np.zeros((len(x), self.reach if final else 0))], axis=1)
        room = held.shape[1] - 2 * self.reach + 1  # places at which the whole filter fits
        bound = math.ceil((self._dropped + room) * self._new_rate / self._rate) + 1
        places = np.arange(self._given, bound) * self._rate / self._new_rate - self._dropped
        places = places[places < room]
        self._held = held[:, max(room, 0) :]
        self._dropped += max(room, 0)
        self._given += len(places)
        return np.ascontiguousarray(held), places


class ResampledLine(Line):
    """A line whose sound goes to the engine's rate and back.

    That loses the top of the band. So the share of the input that must be kept, which is all of it at alpha 0,
    is taken out at the engine's rate and put back at the caller's.
    """

    def __init__(self, rate: float, engine: Engine, channels: int, link: bool, limit_db: Limit) -> None:
        super().__init__(engine, channels, link, limit_db)
        self._up = Resampler(rate, engine.rate, channels)
        self._down = Resampler(engine.rate, rate, 2 * channels)
        self._inside = Queue(channels)
        self._outside = Queue(channels)
        self.latency = self._up.reach + math.ceil((self.latency + self._down.reach) * rate / engine.rate)

    def process(self, x: np.ndarray, alpha: float, final: bool = False) -> np.ndarray:
        padded = np.pad(x, ((0, 0), (0, SLACK))) if final else x
        inside = _interpolate(*self._up.advance(padded, final), self._up.filters)
        self._outside.put(x)
        self._inside.put(inside)
        y = super().process(inside, alpha, final)
        both, places = self._down.advance(np.vstack([y, self._inside.take(y.shape[1])]), final)
        heard = self._outside.take(len(places))
        kept = 1 - alpha * removable(self.limit_db)
        rest = both[: self.channels] - kept * both[self.channels :]
        return kept * heard + _interpolate(rest, places[: heard.shape[1]], self._down.filters)


def line_at(rate: float, engine: Engine, channels: int, link: bool, limit_db: Limit) -> Line:
    """A line for sound at this rate."""
    if rate == engine.rate:
        return Line(engine, channels, link, limit_db)
    return ResampledLine(rate, engine, channels, link, limit_db)
