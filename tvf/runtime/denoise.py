"""Denoising a recording at any rate. Whole arrays, files and pipes all go through one generator of blocks."""

import warnings
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from tvf.errors import TvfError
from tvf.media.formats import Recording, Report, limited
from tvf.models.weights import FILE_MODEL, ModelName
from tvf.runtime import buffering
from tvf.runtime.alpha import checked_alpha
from tvf.runtime.buffering import MAX_CHANNELS, Queue, check_limits
from tvf.runtime.engine import checked_limit, engine_for_files
from tvf.runtime.resampling import line_at

CHUNK = 65_536  # samples of an array that go in at a time
PORTION = 2**18  # samples of all channels that come out at a time


def check_options(
    alpha: float, model: ModelName, limit_db: float | None = None, residual: bool = False
) -> None:
    """Refuse a bad strength, model or limit, before any work is begun."""
    checked_alpha(alpha)
    engine = engine_for_files(model, limit_db=checked_limit(limit_db))
    if residual and engine.passes == 1:
        cause = "shifts the phase of the speech that it keeps, which would leak into the residual"
        raise TvfError(f"'{model}' {cause}; use --residual with --model studio")


def denoise_blocks(
    blocks: Iterable[np.ndarray],
    rate: float,
    channels: int,
    alpha: float,
    model: ModelName,
    *,
    link: bool = True,
    limit_db: float | None = None,
    residual: bool = False,
) -> Iterator[np.ndarray]:
    """Denoise float blocks (samples, channels) in constant memory. With `residual`, give what was removed."""
    check_limits(rate, channels)
    alpha = checked_alpha(alpha)
    engine = engine_for_files(model, channels > 1 and link, limit_db, float(rate))
    line = line_at(float(rate), engine, channels, link, limit_db)
    guard = buffering.RecordingGuard()
    heard = Queue(channels)

    def denoised(x: np.ndarray, final: bool) -> Iterator[np.ndarray]:
        if residual:
            heard.put(x)
        for piece in line.pieces(x, alpha, final):
            for start in range(0, piece.shape[1], PORTION // channels):
                y = piece[:, start : start + PORTION // channels]
                yield np.ascontiguousarray((heard.take(y.shape[1]) - y if residual else y).T)

    for block in blocks:
        if block.shape[1:] != (channels,):
            raise TvfError(f"expected blocks of shape (samples, {channels}), got {block.shape}")
        yield from denoised(guard.repaired(block.T), False)
    guard.finish()
    yield from denoised(np.empty((channels, 0)), True)


def _channels_first(shape: tuple[int, ...], channel_axis: int) -> bool:
    """Whether audio of this shape has to be transposed. Refuses a shape that cannot be audio."""
    if channel_axis not in (0, 1, -1, -2):
        raise TvfError(f"channel_axis must be 0 (channels first) or -1 (channels last), got {channel_axis!r}")
    first = channel_axis in (0, -2)
    if len(shape) not in (1, 2) or (len(shape) == 2 and shape[0 if first else 1] > MAX_CHANNELS):
        layout, other = ("(channels, samples)", -1) if first else ("(samples, channels)", 0)
        advice = f"; transpose it, or pass channel_axis={other}" if len(shape) == 2 else ""
        raise TvfError(f"expected (samples,) or {layout}, up to {MAX_CHANNELS} channels; got {shape}{advice}")
    return first


def denoise(
    audio: ArrayLike,
    sample_rate: float,
    *,
    alpha: float = 1.0,
    model: ModelName = FILE_MODEL,
    link: bool = True,
    limit_db: float | None = None,
    channel_axis: int = -1,
) -> np.ndarray:
    """Denoise a whole recording of speech.

    A small network sets an equaliser about every 11 ms, to cut the bands in which noise dominates. It works
    at the sound's own rate; only `"paper"` is resampled to 48 kHz and back. For live sound, use `tvf.Stream`.

    Args:
        audio: Samples of shape `(samples,)` or `(samples, channels)`, with up to 32 channels. They are
            floats with full scale at 1, `int16` or `int32`. NaN, infinite and masked samples, and a few
            beyond ±16, count as zero.
        sample_rate: The rate of `audio` in Hz, from 8,000 to 192,000.
        alpha: How much to denoise, from 0 (the samples are returned as they came) to 1.
        model: `"studio"` (the cleanest), `"plus"` or `"live"` (which are faster, and can also stream),
            `"binaural"` (for a left and a right ear), `"paper"`, or the path of a weights file.
        link: Give all channels the same filter, which keeps the differences in level and time between
            them. Pass `False` for tracks that hear different scenes, to denoise each on its own.
        limit_db: The deepest cut allowed at any frequency, in dB from 0 up, or `None` for no limit.
        channel_axis: -1 for `(samples, channels)`, or 0 for `(channels, samples)`.

    Returns:
        A NumPy array with the shape and dtype of `audio`, lined up with it sample by sample. Integers never
        clip: a peak that would pass full scale is turned down smoothly, with a warning.

    Raises:
        TvfError: An argument is out of range, the model cannot be read, or `audio` has another shape or
            type, holds floats on an integer scale, or is a tensor that requires a gradient.

    Example:
        >>> import numpy as np
        >>> import tvf
        >>> noise = np.random.default_rng(0).normal(0, 0.02, (16_000, 2))
        >>> quieter = tvf.denoise(noise, 16_000)
        >>> quieter.shape
        (16000, 2)
        >>> bool(quieter.std() < noise.std() / 2)
        True
    """
    audio = buffering.as_array(audio)
    first = _channels_first(audio.shape, channel_axis)
    floats = buffering.as_floats(audio)
    result = np.empty(floats.shape, floats.dtype)
    x, y = (each[:, None] if each.ndim == 1 else each.T if first else each for each in (floats, result))
    blocks = (x[start : start + CHUNK] for start in range(0, len(x), CHUNK))
    check_limits(sample_rate, x.shape[1])
    pieces = denoise_blocks(blocks, sample_rate, x.shape[1], alpha, model, link=link, limit_db=limit_db)
    subtype = "DOUBLE" if audio.dtype.kind == "f" else f"PCM_{8 * audio.itemsize}"
    report = Report()
    done = 0
    for piece in limited(Recording(round(sample_rate), x.shape[1], subtype, len(x), pieces), subtype, report):
        y[done : done + len(piece)] = piece
        done += len(piece)
    for note in report.notes:
        warnings.warn(note, stacklevel=2)
    return buffering.as_type(result, audio.dtype)
