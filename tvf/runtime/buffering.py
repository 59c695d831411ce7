"""What lies between a caller's blocks and an engine: whole frames, channels and other sample rates.

A line takes float64 (channels, samples) in pieces of any length. It returns what is ready, lined up with the
input, and the rest with the piece marked `final`. Arrays, files, pipes and streams all go through one.
"""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache
from numbers import Integral, Real
from typing import Any

import numpy as np
import soxr
from numpy.typing import ArrayLike

from tvf.errors import TvfError
from tvf.filters.bands import FRAME, SAMPLE_RATE
from tvf.kernels.compiling import compiled
from tvf.kernels.simd import fill, last, load, shift
from tvf.runtime.engine import Engine, checked_limit, removable

# From the arrays that callers have to the ones that the engines take, and back. The engines take float64 of
# shape (channels, samples), with full scale at 1.

RATES = (8_000, 192_000)
MAX_CHANNELS = 32
IMPLAUSIBLE = 16.0  # 24 dB over full scale


def check_limits(rate: float, channels: int) -> None:
    """Refuse a sample rate or a channel count that is out of range."""
    if not isinstance(rate, Real) or not RATES[0] <= float(rate) <= RATES[1]:
        raise TvfError(f"the sample rate must be from {RATES[0]} to {RATES[1]} Hz, got {rate!r}")
    if not isinstance(channels, Integral) or not 1 <= channels <= MAX_CHANNELS:
        raise TvfError(f"the number of channels must be from 1 to {MAX_CHANNELS}, got {channels!r}")


def checked_flag(name: str, value: object) -> bool:
    """An option that is on or off, as a bool.

    Any text is true in Python, so `link="no"` would link the channels if we did not check it.
    """
    if value is not None and not (isinstance(value, Integral | np.bool_) and value in (0, 1)):
        raise TvfError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def as_array(audio: ArrayLike) -> np.ndarray:
    """The caller's samples as a plain array, with zeros for any that are masked.

    NumPy's own conversion drops a mask, and lets other libraries raise errors of their own. A masked sample
    is a missing one, so it counts as silence, as NaN does.
    """
    if getattr(audio, "requires_grad", False):
        raise TvfError(
            "this tensor requires a gradient, which cannot pass through here; "
            "pass tensor.detach(), or use tvf.load_model for a differentiable model"
        )
    try:
        return np.asarray(audio.filled(0) if isinstance(audio, np.ma.MaskedArray) else audio)
    except (TypeError, ValueError, RuntimeError) as error:
        cause = " ".join(str(error).split())
        raise TvfError(f"cannot read this {type(audio).__name__} as an array of samples: {cause}") from error


@compiled
def _repair(x: np.ndarray) -> int:
    """Zero the samples that are no sound at all, and count the finite ones among them.

    One NaN in a recursive filter stays there for ever, so samples are checked on the way in.
    """
    loud = 0
    for t in range(len(x)):
        size = abs(x[t])
        loud += (size > IMPLAUSIBLE) & (size < np.inf)
        x[t] = x[t] if (size > 1e-100) & (size <= IMPLAUSIBLE) else 0.0
    return loud


# A finite sample beyond ±16 is *wild*. A few wild samples are a glitch, and are set to zero. Many mean that
# the caller passed floats on an integer scale, which zeroing would silently destroy. A guard tells the two
# cases apart. It counts by each sample's place in the whole signal, so its verdict does not depend on how the
# signal is cut into blocks.
_ADVICE = "lie far outside -1 to 1; if they are on the 16-bit scale, divide them by 32768"


class _Guard(ABC):
    """Repairs the blocks of one signal, and shows the places of the wild samples to `_judge`."""

    def __init__(self) -> None:
        self._seen = self._wild = 0  # samples, of all channels

    def repaired(self, audio: np.ndarray) -> np.ndarray:
        """A float64 copy of (channels, samples), with NaN, infinite and wild samples set to zero."""
        if audio.dtype.kind != "f":
            raise TvfError(f"expected floating-point samples between -1 and 1, got {audio.dtype}")
        copy = audio.astype(np.float64, order="C")
        if wild := _repair(copy.reshape(-1)):
            sizes = np.abs(audio.T)
            self._judge(self._seen + np.flatnonzero((sizes > IMPLAUSIBLE) & (sizes < np.inf)))
        self._seen, self._wild = self._seen + copy.size, self._wild + wild
        return copy

    @abstractmethod
    def _judge(self, places: np.ndarray) -> None:
        """Raise or warn if these new wild samples, with the earlier ones, are too many."""


class RecordingGuard(_Guard):
    """For arrays, files and pipes: refuses a recording if any stretch of it is on an integer scale.

    A recording is refused once 1% of any 65,536 samples in a row are wild. A shorter recording is judged as a
    whole, at its end.
    """

    STRETCH = 65_536

    def __init__(self) -> None:
        super().__init__()
        self._latest = np.empty(0, np.int64)

    def _judge(self, places: np.ndarray) -> None:
        places, allowed = np.concatenate([self._latest, places]), self.STRETCH // 100
        if np.any(places[allowed:] - places[:-allowed] < self.STRETCH):
            raise TvfError(f"the samples {_ADVICE}")
        self._latest = places[-allowed:]

    def finish(self) -> None:
        """Judge the recording as a whole."""
        if self._wild > max(8, self._seen // 100):
            raise TvfError(f"the samples {_ADVICE}")


def repaired(audio: np.ndarray) -> np.ndarray:
    """A float64 copy with NaN, infinite and wild samples set to zero. Refuses audio on an integer scale."""
    guard = RecordingGuard()
    copy = guard.repaired(audio)
    guard.finish()
    return copy


class StreamGuard(_Guard):
    """For live sound: refuses a stream that opens on an integer scale, and never one that is running.

    An exception in a sound card's callback ends the sound, so a running stream never raises over its samples.
    The wrong scale is a mistake in the program, and shows from the start. So a stream is refused only if most
    of its first 512 samples are wild. After that it warns, once, when it has zeroed 4,800.
    """

    OPENING, WARN_AFTER = 512, 4_800

    def _judge(self, places: np.ndarray) -> None:
        early = np.count_nonzero(places < self.OPENING)
        if early and self._wild + early > self.OPENING // 2:
            raise TvfError(f"the samples {_ADVICE}")
        if self._wild < self.WARN_AFTER <= self._wild + len(places):
            warnings.warn(
                f"{self.WARN_AFTER} samples have been set to zero because they {_ADVICE}", stacklevel=4
            )


def as_floats(audio: np.ndarray) -> np.ndarray:
    """Floats as they are, and int16 or int32 scaled so that full scale is 1.

    Sound cards and WAV readers also hand over integers, and expect the same kind back.
    """
    if audio.dtype.kind == "f":
        return audio
    if audio.dtype.kind != "i" or audio.itemsize not in (2, 4):
        raise TvfError(f"expected floats between -1 and 1, int16 or int32, got {audio.dtype}")
    return audio / -float(np.iinfo(audio.dtype).min)


def as_type(audio: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The inverse of `as_floats`. Integers are clipped at full scale, with a warning."""
    if dtype.kind == "f":
        return audio.astype(dtype, order="C", copy=False)
    limits = np.iinfo(dtype)
    scaled = np.rint(audio * -float(limits.min))
    if clipped := np.count_nonzero((scaled < limits.min) | (scaled > limits.max)):
        warnings.warn(
            f"{clipped} samples went past full scale and were clipped; pass floats to keep them", stacklevel=3
        )
    return scaled.clip(limits.min, limits.max).astype(dtype, order="C")


# One for recordings, which is fast, and one for live sound, which is prompt. Both take float64 (channels,
# samples) in pieces, and return samples that line up with their input. soxr is the fast one. It filters in
# large blocks, so it holds sound back for tens or hundreds of milliseconds, and then lets it go in a burst.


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


NO_TRACE = np.empty((0, 3, 0))
SLACK = 64  # samples of padding, which make up for rounding in the two resamplers


class Line:
    """An engine at work on some channels at 48 kHz.

    At 48 kHz a line only holds back the samples of an unfinished block, and any after it that the engine must
    hear first. Linked channels share one state, and otherwise each has its own.
    """

    def __init__(self, engine: Engine, channels: int, link: bool, limit_db: float | None) -> None:
        self.engine, self.channels, self.limit_db = engine, channels, checked_limit(limit_db)
        sizes = [channels] if checked_flag("link", link) else [1] * channels
        self.states: list[Any] = [engine.new_state(size) for size in sizes]
        self._waiting: np.ndarray | None = None

    def process(self, x: np.ndarray, alpha: float, final: bool = False) -> np.ndarray:
        """Denoise what can be denoised so far."""
        x = x if self._waiting is None else np.concatenate([self._waiting, x], axis=1)
        block, ahead = self.engine.block, self.engine.ahead
        ready = x.shape[1] if final else max(x.shape[1] - ahead, 0) // block * block
        self._waiting = x[:, ready:] if ready < x.shape[1] else None
        if not ahead:
            return self._run(x[:, :ready], alpha)
        pieces = (x[:, start : start + block + ahead] for start in range(0, ready, block))
        return np.concatenate([x[:, :0], *(self._run(piece, alpha) for piece in pieces)], axis=1)

    def _run(self, x: np.ndarray, alpha: float) -> np.ndarray:
        if len(self.states) == 1:
            return self.engine.run(x, self.states[0], alpha, self.limit_db, NO_TRACE)
        rows = zip(x[:, None], self.states)
        return np.concatenate(
            [self.engine.run(row, state, alpha, self.limit_db, NO_TRACE) for row, state in rows]
        )


class _Bypass:
    """The share of the input that is never resampled, as straight lines between moments in seconds.

    Other rates are resampled there and back, which loses the top of the band. So a share of the input goes
    round the resamplers: all of it at alpha 0, and as much as a limit calls for. That share is taken out at
    48 kHz and put back later at the caller's rate. When alpha moves, both places must see the same share for
    the same moment of sound, so we keep it as a curve over time.
    """

    def __init__(self) -> None:
        self._times_s: list[float] = []
        self._shares: list[float] = []

    def aim(self, share: float, now_s: float, past_s: float) -> None:
        """Glide to `share` over the frame that starts now, and forget what lies before `past_s`."""
        if not self._shares:
            self._times_s, self._shares = [now_s], [share]
        elif share != self._shares[-1]:
            present, past = (
                np.interp(now_s, self._times_s, self._shares),
                np.searchsorted(self._times_s, now_s),
            )
            self._times_s[past:] = [now_s, now_s + FRAME / SAMPLE_RATE]
            self._shares[past:] = [float(present), share]
        while len(self._shares) > 1 and self._times_s[1] <= past_s:
            del self._times_s[0], self._shares[0]

    def at(self, start: int, count: int, rate: float) -> np.ndarray | float:
        """The share for `count` samples from number `start`."""
        if len(self._shares) == 1:
            return self._shares[0]
        return np.interp(np.arange(start, start + count) / rate, self._times_s, self._shares)


class ResampledLine:
    """A `Line` at another rate.

    A resampler rings on a step, and a recording with a DC offset opens with one. For a model that removes
    offsets, the first sample is therefore taken from all that goes in, and comes back only through the
    bypass.
    """

    def __init__(
        self,
        line: Line,
        rate: float,
        resampler: Callable[[float, float, int], BlockResampler | PromptResampler],
    ) -> None:
        self.line, self.rate, self._bypass = line, rate, _Bypass()
        self.up, self.down = (
            resampler(rate, SAMPLE_RATE, line.channels),
            resampler(SAMPLE_RATE, rate, line.channels),
        )
        self._dry = self._dry_inside = self._opening = np.empty((line.channels, 0))
        self._done = self._done_inside = 0

    def process(self, x: np.ndarray, alpha: float, final: bool = False) -> np.ndarray:
        """Denoise what can be denoised so far."""
        self._dry = np.concatenate([self._dry, x], axis=1)
        if self.line.engine.architecture.remove_offset and x.size:
            self._opening = self._opening if self._opening.size else x[:, :1].copy()
            x = x - self._opening
        inside = self.up.process(np.pad(x, ((0, 0), (0, SLACK))) if final else x, final)
        self._dry_inside = np.concatenate([self._dry_inside, inside], axis=1)
        wet = self.line.process(inside, alpha, final)
        if not (count := wet.shape[1]):
            return wet
        kept = 1 - alpha * removable(self.line.limit_db)
        self._bypass.aim(kept, self._done_inside / SAMPLE_RATE, self._done / self.rate)
        change = wet - self._bypass.at(self._done_inside, count, SAMPLE_RATE) * self._dry_inside[:, :count]
        self._dry_inside, self._done_inside = self._dry_inside[:, count:], self._done_inside + count
        y = self.down.process(change, final)[:, : self._dry.shape[1]]
        y = y + self._bypass.at(self._done, y.shape[1], self.rate) * self._dry[:, : y.shape[1]]
        self._dry, self._done = self._dry[:, y.shape[1] :], self._done + y.shape[1]
        return y


class Residual:
    """Gives a line's input minus its output.

    A line's output lags behind its input, so the input waits here until the output that belongs to it has
    arrived.
    """

    def __init__(self, line: Line | ResampledLine, channels: int) -> None:
        self.line, self._waiting = line, np.empty((channels, 0))

    def process(self, x: np.ndarray, alpha: float, final: bool = False) -> np.ndarray:
        """What has been removed so far."""
        waiting, y = np.concatenate([self._waiting, x], axis=1), self.line.process(x, alpha, final)
        self._waiting = waiting[:, y.shape[1] :]
        return waiting[:, : y.shape[1]] - y
