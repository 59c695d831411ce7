"""Denoising audio as it arrives.

A stream holds back the samples of an unfinished frame, and at rates other than 48 kHz those under the
resamplers' filters. That wait is the whole of its latency: what it returns lines up with what it was given.
"""

import math
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tvf.errors import TvfError
from tvf.filters.bands import SAMPLE_RATE
from tvf.models.families import FAMILIES
from tvf.models.weights import DEFAULT_MODEL, ModelName
from tvf.runtime.alpha import checked_alpha
from tvf.runtime.buffering import (  # noqa: F401
    IMPLAUSIBLE,
    Line,
    PromptResampler,
    ResampledLine,
    StreamGuard,
    as_array,
    as_floats,
    as_type,
    check_limits,
    checked_flag,
    reach_of,
    repaired,
)
from tvf.runtime.engine import Engine, checked_limit, load_engine


def longest_wait(rate: float, block: int) -> int:
    """How many samples a stream at `rate` may hold back, when its engine works on blocks of this size.

    The longest wait is that of a sample which needs the first sample of a frame, at the far end of its
    filter.
    """
    if rate == SAMPLE_RATE:
        return block - 1
    return reach_of(rate, SAMPLE_RATE) + math.ceil(
        (block - 1 + reach_of(SAMPLE_RATE, rate)) * rate / SAMPLE_RATE
    )


def _by_channel(block: np.ndarray, channels: int) -> np.ndarray:
    """A block as (channels, samples)."""
    if block.shape[1:] == (channels,) or (block.ndim == channels == 1):
        return block.T if block.ndim == 2 else block[None]
    wanted = f"(samples, {channels})" if channels > 1 else "(samples,) or (samples, 1), which is mono"
    raise TvfError(
        f"this Stream has channels={channels} and takes blocks of shape {wanted}; got {block.shape}"
    )


class _Delayed:
    """A line that returns as many samples as it is given, `delay` samples late.

    A sound card wants as many samples as it gave. With `fixed_delay`, the output starts with as much silence
    as the longest wait, so it never runs short.
    """

    def __init__(self, line: Line | ResampledLine, channels: int, delay: int) -> None:
        self.line, self._queue = line, np.zeros((channels, delay))

    def process(self, x: np.ndarray, alpha: float, final: bool = False) -> np.ndarray:
        y = np.concatenate([self._queue, self.line.process(x, alpha, final)], axis=1)
        self._queue = y[:, x.shape[1] :]
        return y if final else y[:, : x.shape[1]]


def _line_for(
    engine: Engine, rate: float, channels: int, link: bool, limit_db: float | None, fixed_delay: bool
) -> Line | ResampledLine | _Delayed:
    inside = Line(engine, channels, link, limit_db)
    line = inside if rate == SAMPLE_RATE else ResampledLine(inside, rate, PromptResampler)
    return _Delayed(line, channels, longest_wait(rate, engine.block)) if fixed_delay else line


def _innermost(line: Line | ResampledLine | _Delayed) -> Line:
    return line if isinstance(line, Line) else _innermost(line.line)


class _Controls:
    """What may be read and set on a running stream.

    Alpha and the limit may change while the sound runs. The other options shape the stream's state, so
    assigning to one is refused where Python would quietly accept it.

    An engine has separate compiled code for running with a limit and without. Loading it would take far too
    long in a callback, so setting the limit first runs a spare line, in the thread that sets it.
    """

    _engine: Engine
    _line: Line | ResampledLine | _Delayed
    _rate: float
    _fixed: dict[str, object]  # the options that cannot change, by name

    def __setattr__(self, name: str, value: object) -> None:
        if name in (fixed := getattr(self, "_fixed", {})) and value != fixed[name]:
            raise TvfError(f"a Stream's {name} cannot change; make a new Stream with {name}={value!r}")
        super().__setattr__(name, value)

    @property
    def alpha(self) -> float:
        """How much to denoise, from 0 (not at all) to 1. A change glides in over the next frame."""
        return self._alpha

    @alpha.setter
    def alpha(self, value: float) -> None:
        self._alpha = checked_alpha(value)

    @property
    def limit_db(self) -> float | None:
        """The deepest cut allowed, in dB, or `None`. A change glides in over the next frame."""
        return _innermost(self._line).limit_db

    @limit_db.setter
    def limit_db(self, value: float | None) -> None:
        Line(self._engine, 1, False, value).process(np.empty((1, 0)), 1.0, final=True)
        _innermost(self._line).limit_db = checked_limit(value)

    @property
    def latency_samples(self) -> int:
        """The most samples that are ever held back. With `fixed_delay` it is the exact delay."""
        return longest_wait(self._rate, self._engine.block)

    @property
    def latency(self) -> float:
        """The same in seconds."""
        return self.latency_samples / self._rate


# A new stream flushes itself once, which loads the rest of the compiled code before the first callback.
#
# The compiled code writes into the stream's arrays without checking that it may. joblib can unpickle arrays
# into read-only memory, so an unpickled stream takes copies of its own.
class Stream(_Controls):
    """Denoise live sound, in blocks of any size.

    The pieces that `process` and `flush` return, joined, line up with the input, and at 48 kHz they equal
    `tvf.denoise` exactly. Make the stream before the sound starts, since that loads the compiled code.

    Args:
        alpha: How much to denoise, from 0 (not at all) to 1.
        model: `"plus"`, `"live"` (which has no latency at 48 kHz), `"paper"`, or the path of a weights file.
        sample_rate: The rate of the blocks in Hz, from 8,000 to 192,000.
        channels: The number of channels in each block, from 1 to 32.
        link: Give all channels the same filter. Otherwise each channel is denoised on its own.
        limit_db: The deepest cut allowed at any frequency, in dB from 0 up, or `None` for no limit.
        fixed_delay: Return as many samples as each block has, as a sound card needs. The sound then comes
            `latency_samples` late, after that much silence.

    Attributes:
        alpha: May be set while the stream runs. A change glides in over the next frame.
        limit_db: May be set in the same way. The other arguments cannot change.
        latency_samples: The most samples that are ever held back. With `fixed_delay` it is the exact delay.
        latency: The same wait, in seconds.

    Raises:
        TvfError: An argument is out of range, or the model cannot be read or cannot stream.

    Example:
        >>> import numpy as np
        >>> import tvf
        >>> noise = np.random.default_rng(0).normal(0, 0.02, 4800)
        >>> stream = tvf.Stream()
        >>> pieces = [stream.process(block) for block in np.split(noise, 10)]
        >>> np.array_equal(np.concatenate([*pieces, stream.flush()]), tvf.denoise(noise, 48_000))
        True
    """

    def __init__(
        self,
        alpha: float = 1.0,
        model: ModelName = DEFAULT_MODEL,
        *,
        sample_rate: float = SAMPLE_RATE,
        channels: int = 1,
        link: bool = False,
        limit_db: float | None = None,
        fixed_delay: bool = False,
    ) -> None:
        check_limits(sample_rate, channels)
        checked_flag("fixed_delay", fixed_delay)
        self.alpha, self._rate, self._channels = alpha, float(sample_rate), channels
        self._engine = load_engine(model)
        if not self._engine.architecture.kind.streams:
            able = ", ".join(name for family in FAMILIES if family.streams for name in family.shipped)
            raise TvfError(f"'{model}' looks ahead, so it cannot stream; use one of {able}")
        self._new_line = partial(_line_for, self._engine, self._rate, channels, link, limit_db, fixed_delay)
        self._line = self._new_line()
        self._like = np.empty((0, channels) if channels > 1 else 0, np.float32)  # stands for the last block
        self._fixed = {"model": model, "sample_rate": sample_rate, "channels": channels}
        self._fixed |= {"link": link, "fixed_delay": fixed_delay}
        self.flush()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_guard": StreamGuard()} | deepcopy(state))  # a release's pickle has no guard

    def process(self, block: ArrayLike) -> np.ndarray:
        """Take the next block, and return the denoised samples that are ready.

        Args:
            block: Samples of shape `(samples, channels)`, or `(samples,)` for mono, of any length. They
                are floats with full scale at 1, `int16` or `int32`. NaN, infinite and masked samples, and
                those beyond ±16, count as zero.

        Returns:
            A NumPy array in the layout and dtype of `block`. With `fixed_delay` it has the same length.
            Otherwise it may be shorter or longer, since the samples of an unfinished frame are held back.

        Raises:
            TvfError: The block has another shape or type, or most of the stream's first 512 samples lie
                beyond ±16, as floats on an integer scale do. No later sample's value raises an error.

        Example:
            >>> import numpy as np
            >>> import tvf
            >>> stream = tvf.Stream()
            >>> [len(stream.process(np.zeros(size))) for size in (500, 12, 700)]
            [0, 512, 512]
        """
        block = as_array(block)
        x = self._guard.repaired(as_floats(_by_channel(block, self._channels)))
        y, self._like = self._line.process(x, self._alpha), block[:0]
        return as_type(y[0] if block.ndim == 1 else y.T, block.dtype)

    def flush(self) -> np.ndarray:
        """End the sound, and start afresh with the same settings.

        Returns:
            The samples that were still held back, at most `latency_samples` of them, in the layout and
            dtype of the last block.

        Example:
            >>> import numpy as np
            >>> import tvf
            >>> stream = tvf.Stream()
            >>> len(stream.process(np.zeros(700))), len(stream.flush())
            (512, 188)
        """
        y = self._line.process(repaired(np.empty((self._channels, 0))), self._alpha, final=True)
        line = self._new_line()
        _innermost(line).limit_db = self.limit_db
        self._line, self._guard = line, StreamGuard()
        return as_type(y[0] if self._like.ndim == 1 else y.T, self._like.dtype)
