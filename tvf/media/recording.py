"""What every reader returns and every writer takes, and how either reports a fault.

A recording may be hours long, so it is never an array. It is a description and an iterator of blocks.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import soxr

from tvf.errors import TvfError

BLOCK = 16_384


class Slip(NamedTuple):
    """From `sample` on, the time stamps are `late` samples later than counting would give.

    Sound that goes with a picture also has a place in time. Its time stamps may not keep pace with its
    samples, because two clocks made them.
    """

    sample: int
    late: int


@dataclass
class Timing:
    """Where a sound track lies against its picture. The reader fills this in as it goes."""

    start_s: float = 0.0
    slips: deque[Slip] = field(default_factory=deque)
    primed: bool = False  # the sound opens with its last encoder's delay, which the file does not mark


@dataclass
class Recording:
    """An open recording. `blocks` yields float64 arrays (samples, channels), and raises if it ends early."""

    rate: int
    channels: int
    subtype: str  # libsndfile's name for the sample format, such as PCM_24
    frames: int | None  # the length that the header promises, if any
    blocks: Iterator[np.ndarray]
    tags: dict[str, str] = field(default_factory=dict)
    speakers: tuple[str, ...] = ()  # where each channel is played, if the file says
    codec: str = ""  # FFmpeg's name for it, if known
    bit_rate: int | None = None  # of a lossy codec, in bits a second
    timing: Timing = field(default_factory=Timing)


@dataclass
class Report:
    """Collects warnings, and decides whether lost sound is one of them or an error.

    Some faults cost no sound, and deserve a warning. The others stop the work, unless the user has asked for
    whatever can be saved.
    """

    salvage: bool = False
    notes: list[str] = field(default_factory=list)
    damaged: bool = False

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def lost(self, cause: str) -> None:
        if not self.salvage:
            raise TvfError(f"{cause}; tvf denoise --salvage takes what is there")
        if not self.damaged:  # one cut shows in several ways
            self.note(f"{cause}; took what is there")
        self.damaged = True


def gathered(blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """The same samples, in blocks of at least `BLOCK` but for the last.

    Three small tools for iterators of blocks. Codecs give a few hundred samples at a time, and gathering them
    saves calls.
    """
    held, count = [], 0
    for block in blocks:
        held.append(block)
        count += len(block)
        if count >= BLOCK:
            yield np.concatenate(held)
            held, count = [], 0
    if count:
        yield np.concatenate(held)


def silence(samples: int, channels: int) -> Iterator[np.ndarray]:
    """Zeros, a block at a time, since a gap can be long."""
    return (np.zeros((min(BLOCK, samples - done), channels)) for done in range(0, samples, BLOCK))


def resampled(blocks: Iterable[np.ndarray], channels: int, rate: int, wanted: int) -> Iterator[np.ndarray]:
    """Blocks at the `wanted` rate, with no delay."""
    if rate == wanted:
        yield from blocks
        return
    resampler = soxr.ResampleStream(rate, wanted, channels, "float64")
    for block in blocks:
        yield resampler.resample_chunk(np.ascontiguousarray(block))
    yield resampler.resample_chunk(np.empty((0, channels)), last=True)
