"""From the arrays that callers have to the ones that the engines take, and back.

The engines take float64 of shape (channels, samples), with full scale at 1.
"""

import warnings
from abc import ABC, abstractmethod
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from tvf.errors import TvfError
from tvf.kernels.compiling import compiled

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
