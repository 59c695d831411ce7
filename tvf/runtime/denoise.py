"""Denoising audio at any rate and with any number of channels.

Whole arrays, files and pipes all go through the same generator of blocks. It resamples with soxr, for speed.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from tvf.errors import TvfError
from tvf.filters.bands import FRAME, SAMPLE_RATE
from tvf.models.weights import DEFAULT_MODEL, ModelName
from tvf.runtime.alpha import checked_alpha
from tvf.runtime.buffering import (  # noqa: F401
    MAX_CHANNELS,
    RATES,
    BlockResampler,
    Line,
    RecordingGuard,
    ResampledLine,
    Residual,
    as_array,
    as_floats,
    as_type,
    check_limits,
    repaired,
)
from tvf.runtime.engine import checked_limit, engine_for_files

CHUNK = 65_536


def check_options(alpha: float, model: ModelName, limit_db: float | None = None) -> None:
    """Refuse a bad strength, model or limit, before any work is begun."""
    checked_alpha(alpha)
    engine_for_files(model, limit_db=checked_limit(limit_db))


def _gathered(blocks: Iterable[np.ndarray], channels: int, least: int) -> Iterator[np.ndarray]:
    """Blocks of the right shape, joined until they hold `least` samples."""
    held, count = [], 0
    for block in blocks:
        if block.shape[1:] != (channels,):
            raise TvfError(f"expected blocks of shape (samples, {channels}), got {block.shape}")
        held.append(block)
        if (count := count + len(block)) >= least:
            yield np.concatenate(held) if len(held) > 1 else block
            held, count = [], 0
    if held:
        yield np.concatenate(held)


def denoise_blocks(
    blocks: Iterable[np.ndarray],
    rate: float,
    channels: int,
    alpha: float,
    model: ModelName,
    *,
    link: bool = False,
    limit_db: float | None = None,
    residual: bool = False,
) -> Iterator[np.ndarray]:
    """Denoise float blocks (samples, channels) into float64 blocks, in constant memory.

    With `residual`, the blocks hold what was removed: the input minus the denoised sound.
    """
    check_limits(rate, channels)
    alpha, inside = (
        checked_alpha(alpha),
        Line(engine_for_files(model, link, limit_db), channels, link, limit_db),
    )
    # An engine with long blocks holds sound back anyway, and what waits is copied whenever more arrives.
    least = inside.engine.block // 8 if inside.engine.block > FRAME else 0
    plain = inside if rate == SAMPLE_RATE else ResampledLine(inside, float(rate), BlockResampler)
    line = Residual(plain, channels) if residual else plain
    guard = RecordingGuard()
    for block in _gathered(blocks, channels, least):
        yield np.ascontiguousarray(line.process(guard.repaired(block.T), alpha).T)
    guard.finish()
    yield np.ascontiguousarray(line.process(np.empty((channels, 0)), alpha, final=True).T)


def _channels_first(shape: tuple[int, ...], channel_axis: int) -> bool:
    """Whether audio of this shape has to be transposed. Refuses a shape that cannot be audio.

    soundfile and SciPy put the channels last, and librosa and torchaudio put them first. An array in the
    wrong layout looks like thousands of channels.
    """
    if channel_axis not in (0, 1, -1, -2):
        raise TvfError(f"channel_axis must be 0 (channels first) or -1 (channels last), got {channel_axis!r}")
    first = channel_axis in (0, -2)
    if len(shape) not in (1, 2) or (len(shape) == 2 and shape[0 if first else 1] > MAX_CHANNELS):
        layout, other = ("(channels, samples)", -1) if first else ("(samples, channels)", 0)
        advice = f"; transpose it, or pass channel_axis={other}" if len(shape) == 2 else ""
        raise TvfError(
            f"expected (samples,) or {layout} with at most {MAX_CHANNELS} channels, got {shape}{advice}"
        )
    return first


def denoise(
    audio: ArrayLike,
    sample_rate: float,
    *,
    alpha: float = 1.0,
    model: ModelName = DEFAULT_MODEL,
    link: bool = False,
    limit_db: float | None = None,
    channel_axis: int = -1,
) -> np.ndarray:
    """Denoise a whole recording of speech.

    A small network sets an equaliser every 10.7 ms, to cut the bands in which noise dominates. The model
    works at 48 kHz, and other rates are resampled there and back. For live sound, use `tvf.Stream`.

    Args:
        audio: Samples of shape `(samples,)` or `(samples, channels)`, with up to 32 channels. They are
            floats with full scale at 1, `int16` or `int32`. NaN, infinite and masked samples, and a few
            beyond ±16, count as zero.
        sample_rate: The rate of `audio` in Hz, from 8,000 to 192,000.
        alpha: How much to denoise, from 0 (the samples are returned as they came) to 1.
        model: `"plus"`, `"live"`, `"paper"`, `"studio"` (the cleanest, which looks ahead and so cannot
            stream), or the path of a weights file.
        link: Give all channels the same filter, which keeps the differences in level and time between
            them. Otherwise each channel is denoised on its own.
        limit_db: The deepest cut allowed at any frequency, in dB from 0 up, or `None` for no limit.
        channel_axis: -1 for `(samples, channels)`, or 0 for `(channels, samples)`.

    Returns:
        A NumPy array with the shape and dtype of `audio`, lined up with it sample by sample. Integers that
        would pass full scale are clipped, with a warning.

    Raises:
        TvfError: An argument is out of range, the model cannot be read, or `audio` has another shape or
            type, holds floats on an integer scale, or is a tensor that requires a gradient.

    Example:
        >>> import numpy as np
        >>> import tvf
        >>> noise = np.random.default_rng(0).normal(0, 0.02, (16_000, 2))
        >>> quieter = tvf.denoise(noise, 16_000, link=True)
        >>> quieter.shape
        (16000, 2)
        >>> bool(quieter.std() < noise.std() / 2)
        True
    """
    audio = as_array(audio)
    first, floats = _channels_first(audio.shape, channel_axis), as_floats(audio)
    result = np.empty(floats.shape, floats.dtype)
    x, y = (each[:, None] if each.ndim == 1 else each.T if first else each for each in (floats, result))
    blocks, done = (x[start : start + CHUNK] for start in range(0, len(x), CHUNK)), 0
    for piece in denoise_blocks(blocks, sample_rate, x.shape[1], alpha, model, link=link, limit_db=limit_db):
        y[done : done + len(piece)] = piece
        done += len(piece)
    return as_type(result, audio.dtype)
