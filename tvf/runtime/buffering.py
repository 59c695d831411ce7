"""What lies between a caller's samples and an engine: checks, whole frames and channels.

Inside, sound is float64 (channels, samples) with full scale at 1. A line takes pieces of any length. It
returns what is ready, lined up with the input, and the rest with the piece that is marked `final`.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from numbers import Integral, Real
from tempfile import TemporaryFile
from typing import IO

import numpy as np
from numpy.typing import ArrayLike

from tvf.errors import TvfError
from tvf.kernels.compiling import compiled
from tvf.runtime.engine import KNOBS, Engine, Limit, checked_limit

RATES = (8_000, 192_000)
MAX_CHANNELS = 32
IMPLAUSIBLE = 16.0  # 24 dB over full scale. A finite sample beyond it is *wild*
WRONG_SCALE = "lie far outside -1 to 1; if they are on the 16-bit scale, divide them by 32768"
NO_TRACE = np.empty((0, len(KNOBS), 0))
IN_MEMORY = 2**25  # bytes of a queue


def check_limits(rate: float, channels: int) -> None:
    """Refuse a sample rate or a channel count that is out of range."""
    if not isinstance(rate, Real) or not RATES[0] <= float(rate) <= RATES[1]:
        raise TvfError(f"the sample rate must be from {RATES[0]} to {RATES[1]} Hz, got {rate!r}")
    if not isinstance(channels, Integral) or not 1 <= channels <= MAX_CHANNELS:
        raise TvfError(f"the number of channels must be from 1 to {MAX_CHANNELS}, got {channels!r}")


def checked_flag(name: str, value: object) -> bool:
    """An option that is on or off. Any text is true in Python, so `link="no"` has to be refused."""
    if value is not None and not (isinstance(value, Integral | np.bool_) and value in (0, 1)):
        raise TvfError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def as_array(audio: ArrayLike) -> np.ndarray:
    """The caller's samples as a plain array, with zeros for any that are masked."""
    if getattr(audio, "requires_grad", False):
        raise TvfError("a gradient cannot pass through here; pass tensor.detach(), or use tvf.load_model")
    try:
        return np.asarray(audio.filled(0) if isinstance(audio, np.ma.MaskedArray) else audio)
    except (TypeError, ValueError, RuntimeError) as error:
        cause = " ".join(str(error).split())
        raise TvfError(f"cannot read this {type(audio).__name__} as an array of samples: {cause}") from error


def as_floats(audio: np.ndarray) -> np.ndarray:
    """Floats as they are, and int16 or int32 scaled so that full scale is 1."""
    if audio.dtype.kind == "f":
        return audio
    if audio.dtype.kind != "i" or audio.itemsize not in (2, 4):
        raise TvfError(f"expected floats between -1 and 1, int16 or int32, got {audio.dtype}")
    return audio / -float(np.iinfo(audio.dtype).min)


def as_type(audio: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The inverse of `as_floats`. Sound for integers must have been through a limiter."""
    if dtype.kind == "f":
        return audio.astype(dtype, order="C", copy=False)
    limits = np.iinfo(dtype)
    scaled = np.rint(audio * -float(limits.min))
    return scaled.clip(limits.min, limits.max).astype(dtype, order="C")


@compiled
def _repair(x: np.ndarray) -> int:
    wild = 0
    for t in range(len(x)):
        size = abs(x[t])
        wild += (size > IMPLAUSIBLE) & (size < np.inf)
        x[t] = x[t] if (size > 1e-100) & (size <= IMPLAUSIBLE) else 0.0
    return wild


class Guard(ABC):
    """Repairs the blocks of one signal, since a NaN would stay in a recursive filter for ever.

    A few wild samples are a glitch. Many are floats on an integer scale, which zeroing would destroy.
    """

    _seen = _wild = 0  # samples, of all channels

    def repaired(self, audio: np.ndarray) -> np.ndarray:
        """A float64 copy of (channels, samples), with NaN, infinite and wild samples set to zero."""
        if audio.dtype.kind != "f":
            raise TvfError(f"expected floating-point samples between -1 and 1, got {audio.dtype}")
        copy = audio.astype(np.float64, order="C")
        if wild := _repair(copy.reshape(-1)):
            sizes = np.abs(audio.T)
            self._judge(self._seen + np.flatnonzero((sizes > IMPLAUSIBLE) & (sizes < np.inf)))
            self._wild += wild
        self._seen += copy.size
        return copy

    @abstractmethod
    def _judge(self, places: np.ndarray) -> None:
        """Raise or warn if wild samples at these places in the whole signal, with earlier ones, are too many."""


class RecordingGuard(Guard):
    """Refuses a recording once 1% of any 65,536 samples in a row are wild, or at `finish` 1% of them all."""

    STRETCH = 65_536
    ALLOWED = STRETCH // 100
    _latest = np.empty(0, int)

    def _judge(self, places: np.ndarray) -> None:
        places = np.concatenate([self._latest, places])
        if np.any(places[self.ALLOWED :] - places[: -self.ALLOWED] < self.STRETCH):
            raise TvfError(f"the samples {WRONG_SCALE}")
        self._latest = places[-self.ALLOWED :]

    def finish(self) -> None:
        if self._wild > max(8, self._seen // 100):
            raise TvfError(f"the samples {WRONG_SCALE}")


def repaired(audio: np.ndarray) -> np.ndarray:
    """A float64 copy with NaN, infinite and wild samples set to zero. Refuses audio on an integer scale."""
    guard = RecordingGuard()
    copy = guard.repaired(audio)
    guard.finish()
    return copy


class Queue:
    """Samples that wait their turn. `studio` can keep a gigabyte waiting, so a long queue goes to disk."""

    def __init__(self, channels: int, silence: int = 0) -> None:
        self.length = silence
        self._front = np.zeros((channels, silence))
        self._files: deque[IO[bytes]] = deque()
        self._back: list[np.ndarray] = []
        self._back_bytes = 0

    def put(self, x: np.ndarray) -> None:
        if self._back_bytes > IN_MEMORY:
            self._files.append(TemporaryFile())  # noqa: SIM115
            np.save(self._files[-1], np.hstack(self._back))
            self._back = []
            self._back_bytes = 0
        self._back.append(x)
        self._back_bytes += x.nbytes
        self.length += x.shape[1]

    def take(self, count: int, ahead: int = 0) -> np.ndarray:
        """Up to `count` samples, and then up to `ahead` more, which stay in the queue."""
        while self._files and self._front.shape[1] < count + ahead:
            with self._files.popleft() as file:
                file.seek(0)
                self._front = np.concatenate([self._front, np.load(file)], axis=1)
        if self._front.shape[1] < count + ahead:
            self._front = np.concatenate([self._front, *self._back], axis=1)
            self._back = []
            self._back_bytes = 0
        taken = self._front[:, : count + ahead]
        self._front = self._front[:, count:]
        self.length = max(self.length - count, 0)
        return taken


class Line:
    """An engine at work on some channels, at the engine's rate. Linked channels share one state.

    It holds back the samples of an unfinished block, and any after it that the engine must hear first.
    """

    def __init__(self, engine: Engine, channels: int, link: bool, limit_db: Limit) -> None:
        if engine.architecture.ears == 2 and (channels != 2 or not link):
            given = f"{channels}" if channels != 2 else "them unlinked"
            raise TvfError(
                f"a binaural model needs two linked channels, the left ear and the right; got {given}"
            )
        self.engine = engine
        self.channels = channels
        self.limit_db = checked_limit(limit_db)
        self.latency = engine.block - 1  # the most samples that a causal engine holds back
        sizes = [channels] if checked_flag("link", link) else [1] * channels
        self.states = [engine.new_state(size) for size in sizes]
        self._waiting = Queue(channels)

    def process(self, x: np.ndarray, alpha: float, final: bool = False) -> np.ndarray:
        """Denoise what can be denoised so far."""
        if self.engine.ahead:
            return np.concatenate([x[:, :0], *self.pieces(x, alpha, final)], axis=1)
        self._waiting.put(x)
        ready = self._waiting.length - (0 if final else self._waiting.length % self.engine.block)
        return self._run(self._waiting.take(ready), ready, alpha)

    def pieces(self, x: np.ndarray, alpha: float, final: bool) -> Iterator[np.ndarray]:
        """The same, but an engine that looks ahead gives one block at a time."""
        engine = self.engine
        if not engine.ahead:
            yield self.process(x, alpha, final)
            return
        self._waiting.put(x)
        for rows, state in zip(np.split(x, len(self.states)), self.states):
            undecided = engine.listen(rows, state, final)
        while self._waiting.length > (0 if final else undecided + engine.block + engine.ahead):
            length = min(engine.block, self._waiting.length)
            yield self._run(self._waiting.take(length, engine.ahead), length, alpha)

    def _run(self, x: np.ndarray, length: int, alpha: float) -> np.ndarray:
        if len(self.states) == 1:
            return self.engine.run(x, self.states[0], alpha, self.limit_db, NO_TRACE)
        y = np.empty((len(x), length))
        for c, state in enumerate(self.states):
            y[c] = self.engine.run(x[c : c + 1], state, alpha, self.limit_db, NO_TRACE)
        return y
