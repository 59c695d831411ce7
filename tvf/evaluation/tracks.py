"""Any stretch of a recording, in memory that does not grow with its length.

A lecture does not fit in memory as easily as a sentence does, and not every format can seek exactly. So a
recording is decoded from its start for each pass, and only the stretch in hand is kept.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import soxr

from tvf.errors import naming
from tvf.filters.bands import SAMPLE_RATE
from tvf.media import open_audio


def channel_count(path: Path) -> int:
    """How many channels a recording has."""
    with naming(path), open_audio(path) as recording:
        return recording.channels


def _blocks(path: Path, channel: int | None) -> Iterator[np.ndarray]:
    """What `read_mono` gives, a block at a time, or else one channel. A mono file stands for any channel."""
    with naming(path), open_audio(path, repeatable=True) as recording:
        kept = slice(None) if channel is None or recording.channels == 1 else slice(channel, channel + 1)
        blocks = (block[:, kept].mean(axis=1).astype(np.float32) for block in recording.blocks)
        if recording.rate == SAMPLE_RATE:
            yield from blocks
        else:
            resampler = soxr.ResampleStream(recording.rate, SAMPLE_RATE, 1)
            yield from map(resampler.resample_chunk, blocks)
            yield resampler.resample_chunk(np.empty(0, np.float32), last=True)


def stretches(path: Path, spans: Iterable[range], channel: int | None = None) -> Iterator[np.ndarray]:
    """The 48 kHz samples of each span, with zeros outside the recording. Spans come in order, apart.

    The channels are averaged, unless one is chosen.
    """
    blocks, block, at = _blocks(path, channel), np.empty(0, np.float32), 0
    for span in spans:
        stretch = np.zeros(len(span), np.float32)
        while True:
            part = block[max(span.start - at, 0) : max(span.stop - at, 0)]
            stretch[max(at - span.start, 0) :][: len(part)] = part
            if at + len(block) >= span.stop or (following := next(blocks, None)) is None:
                break
            block, at = following, at + len(block)
        yield stretch


def survey(path: Path, channel: int | None = None) -> tuple[int, np.ndarray]:
    """A recording's length in 48 kHz samples, and the energy in each of its seconds."""
    length, energies = 0, dict[int, float]()
    for block in _blocks(path, channel):
        for part in np.split(block, range(-length % SAMPLE_RATE, len(block), SAMPLE_RATE)):
            second, length = length // SAMPLE_RATE, length + len(part)
            energies[second] = energies.get(second, 0.0) + float(np.square(part, dtype=float).sum())
    return length, np.array([*energies.values()] or [0.0])
