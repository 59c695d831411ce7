"""Denoising audio as it arrives.

A stream holds back the samples of an unfinished frame, and for `paper` those under the resamplers' filters.
That wait is the whole of its latency: what it returns lines up with what it was given.
"""

import warnings
from copy import deepcopy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tvf.errors import TvfError
from tvf.filters.bands import SAMPLE_RATE
from tvf.media.formats import Limiter
from tvf.models.architecture import FAMILIES
from tvf.models.weights import DEFAULT_MODEL, ModelName
from tvf.runtime import buffering
from tvf.runtime.alpha import checked_alpha
from tvf.runtime.buffering import WRONG_SCALE, Line, as_array, as_floats, as_type
from tvf.runtime.engine import load_engine
from tvf.runtime.resampling import line_at

FIXED = {"model", "sample_rate", "channels", "link", "fixed_delay"}  # the options that shape the state


class StreamGuard(buffering.Guard):
    """Refuses a stream that opens on an integer scale. Later it only warns, since an error would end the sound."""

    OPENING = 512
    WARN_AFTER = 4_800

    def _judge(self, places: np.ndarray) -> None:
        early = np.count_nonzero(places < self.OPENING)
        if early and self._wild + early > self.OPENING // 2:
            raise TvfError(f"the samples {WRONG_SCALE}")
        if self._wild < self.WARN_AFTER <= self._wild + len(places):
            message = f"{self.WARN_AFTER} samples have been set to zero because they {WRONG_SCALE}"
            warnings.warn(message, stacklevel=4)


class Stream:
    """Denoise live sound, in blocks of any size.

    The pieces that `process` and `flush` return, joined, line up with the input, and equal what `tvf.denoise`
    gives with the same model, except around an integer peak that is turned down so that it does not clip.
    Make the stream before the sound starts, since that loads the compiled code.

    Args:
        alpha: How much to denoise, from 0 (not at all) to 1.
        model: `"plus"`, `"live"` (which has no latency), `"binaural"` (for two ears), `"paper"`, or a weights file.
        sample_rate: The rate of the blocks in Hz, from 8,000 to 192,000.
        channels: The number of channels in each block, from 1 to 32.
        link: Give all channels the same filter. With `False`, each is denoised on its own.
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
        >>> whole = tvf.denoise(noise, 48_000, model="plus")
        >>> np.array_equal(np.concatenate([*pieces, stream.flush()]), whole)
        True
    """

    def __init__(
        self,
        alpha: float = 1.0,
        model: ModelName = DEFAULT_MODEL,
        *,
        sample_rate: float = SAMPLE_RATE,
        channels: int = 1,
        link: bool = True,
        limit_db: float | None = None,
        fixed_delay: bool = False,
    ) -> None:
        buffering.check_limits(sample_rate, channels)
        self.fixed_delay = buffering.checked_flag("fixed_delay", fixed_delay)
        self.link = buffering.checked_flag("link", link)
        self.sample_rate = float(sample_rate)
        self.channels = channels
        self.model = model
        self.alpha = alpha
        self._engine = load_engine(model, self.sample_rate)
        if not self._engine.architecture.kind.streams:
            able = ", ".join(name for family in FAMILIES if family.streams for name in family.shipped)
            raise TvfError(f"'{model}' looks ahead, so it cannot stream; use one of {able}")
        self._like = np.empty((0, channels) if channels > 1 else 0, np.float32)  # stands for the last block
        self._start(limit_db)
        self.flush()  # which loads the compiled code before the first callback

    def _start(self, limit_db: float | None) -> None:
        self._guard = StreamGuard()
        self._line = line_at(self.sample_rate, self._engine, self.channels, self.link, limit_db)
        self._limiter = Limiter(self.sample_rate, self.channels)
        self._delay = buffering.Queue(self.channels, self.latency_samples) if self.fixed_delay else None

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(deepcopy(state))  # kernels write to it, and joblib can hand us read-only memory

    def __setattr__(self, name: str, value: Any) -> None:
        if name in FIXED and value != getattr(self, name, value):
            raise TvfError(f"a Stream's {name} cannot change; make a new Stream with {name}={value!r}")
        super().__setattr__(name, checked_alpha(value) if name == "alpha" else value)

    @property
    def limit_db(self) -> float | None:
        """The deepest cut allowed, in dB, or `None`. A change glides in over the next frame."""
        return self._line.limit_db

    @limit_db.setter
    def limit_db(self, value: float | None) -> None:
        spare = Line(self._engine, self.channels, True, value)
        spare.process(np.empty((self.channels, 0)), 1.0)  # loads the code for a limit here, not in a callback
        self._line.limit_db = spare.limit_db

    @property
    def latency_samples(self) -> int:
        """The most samples that are ever held back. With `fixed_delay` it is the exact delay."""
        return self._line.latency

    @property
    def latency(self) -> float:
        """The same in seconds."""
        return self.latency_samples / self.sample_rate

    def _denoised(self, x: np.ndarray, final: bool) -> np.ndarray:
        y = self._line.process(x, self.alpha, final)
        if self._like.dtype.kind == "i":
            y = self._limiter.process(y.T, 8 * self._like.itemsize).T
        if self._delay:
            self._delay.put(y)
            y = self._delay.take(self.latency_samples if final else x.shape[1])
        return y[0] if self._like.ndim == 1 else y.T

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
        channels = self.channels
        if block.shape[1:] != (channels,) and not block.ndim == channels == 1:
            wanted = f"(samples, {channels})" if channels > 1 else "(samples,) or (samples, 1), which is mono"
            raise TvfError(f"with channels={channels}, a block must have shape {wanted}; got {block.shape}")
        x = self._guard.repaired(as_floats(block.T if block.ndim == 2 else block[None]))
        self._like = block[:0]
        return as_type(self._denoised(x, False), block.dtype)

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
        y = self._denoised(self._guard.repaired(np.empty((self.channels, 0))), True)
        self._start(self.limit_db)
        return as_type(y, self._like.dtype)
