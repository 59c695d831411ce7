"""Recordings decoded once into a file on disk, from which training reads short pieces.

Decoding Ogg or resampling for every example would take longer than training on it. So each set of recordings
is decoded once, into one file of 48 kHz samples, from which training reads just the pieces that it needs.
"""

import json
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np
from tqdm import tqdm

from tvf.data.download import digests
from tvf.errors import TvfError
from tvf.files import atomic, key_of, write_text
from tvf.filters.bands import SAMPLE_RATE
from tvf.media.reading import read_mono
from tvf.project import data_folder

FORMAT = 1


@dataclass(frozen=True)
class Clip:
    """A recording and its speaker or kind of noise. With `minus`, the difference of two recordings."""

    path: Path
    group: str
    minus: Path | None = None
    part: int = 0  # which entry of a pool it came from

    def read(self) -> np.ndarray:
        """The samples, mono at 48 kHz."""
        audio = read_mono(self.path)
        if self.minus is None:
            return audio
        other = read_mono(self.minus)
        if len(other) != len(audio):
            raise TvfError(f"{self.path} and {self.minus} differ in length")
        return audio - other

    @property
    def files(self) -> list[Path]:
        """The one or two files that it is read from."""
        return [self.path, self.minus] if self.minus else [self.path]

    def key(self, known: dict[Path, str] | None = None) -> str:
        """Changes with the contents, not with where the files lie. `known` holds digests that were found before."""
        known = known or digests(self.files)
        return key_of(self.group, [known[path] for path in self.files])


def rms(audio: np.ndarray) -> float:
    """Root mean square, never quite zero."""
    return float(np.sqrt(np.dot(audio, audio) / max(len(audio), 1))) + 1e-10


def without_silence(audio: np.ndarray) -> np.ndarray:
    """Drop the 50 ms blocks that lie more than 60 dB below the loudest. Many noise clips are padded with silence."""
    size = SAMPLE_RATE // 20
    blocks = audio[: len(audio) // size * size].reshape(-1, size)
    power = np.square(blocks).mean(axis=1)
    return blocks[power > 1e-6 * power.max(initial=0)].ravel()


class _Entry(NamedTuple):
    """Where one clip lies in the decoded file. It is stored at full scale, so 16 bits suit a quiet one too."""

    group: str
    start: int
    length: int  # zero for a clip that is silent or too short to use
    scale: float


def _pack(clips: list[Clip], path: Path, gate: bool) -> list[_Entry]:
    """Write the clips end to end as 16-bit samples, and then their index."""
    index = []
    start = 0
    with atomic(path) as temporary, temporary.open("wb") as stream:
        for clip in tqdm(clips, desc="decoding", unit="file", leave=False, disable=None):
            audio = without_silence(clip.read()) if gate else clip.read()
            peak = float(np.abs(audio).max(initial=0))
            if not np.isfinite(peak):
                raise TvfError(f"{clip.path}: holds samples that are not finite")
            usable = peak > 0 and len(audio) >= SAMPLE_RATE // 5
            if usable:
                stream.write(np.rint(audio * (32767 / peak)).astype("<i2").tobytes())
            length = len(audio) if usable else 0
            index.append(_Entry(clip.group, start, length, peak / 32767 / rms(audio)))
            start += length
    write_text(path.with_suffix(".index"), json.dumps(index))
    return index


def _stored_index(path: Path, count: int) -> list[_Entry] | None:
    """The index of a decoded file, unless a full disk or a copy has cut either short."""
    if not (path.is_file() and path.with_suffix(".index").is_file()):
        return None
    with suppress(ValueError):
        index = msgspec.json.decode(path.with_suffix(".index").read_bytes(), type=list[_Entry])
        if len(index) == count and path.stat().st_size == 2 * sum(entry.length for entry in index):
            return index
    warnings.warn(f"{path}: this cache was damaged, so the recordings are decoded again", stacklevel=2)
    return None


class Pool:
    """Clips to draw from at random. Only their index is held in memory.

    The file is named after its contents, so every run on the same recordings shares it.
    """

    def __init__(self, clips: list[Clip], gate: bool = False, shares: Sequence[float] = ()) -> None:
        known = digests(path for clip in clips for path in clip.files)
        self.key = key_of(FORMAT, gate, [clip.key(known) for clip in clips])
        self.path = data_folder() / "decoded" / f"{self.key}.pcm"
        entries = _stored_index(self.path, len(clips)) or _pack(clips, self.path, gate)
        self.index = [entry for entry in entries if entry.length]
        self.skipped = [clip.path for clip, entry in zip(clips, entries) if not entry.length]
        if not self.index:
            raise TvfError(
                f"all {len(clips)} recordings are silent or shorter than 0.2 s, such as {clips[0].path}"
            )
        names, groups = np.unique([entry.group for entry in self.index], return_inverse=True)
        lengths = np.array([entry.length for entry in self.index])
        self.groups = names.tolist()
        self.seconds = lengths.sum() / SAMPLE_RATE
        # A group's share grows with the square root of its duration, so that no one voice dominates.
        weights = lengths / np.sqrt(np.bincount(groups, lengths))[groups]
        if shares:  # each part is drawn from as often as its share says, whatever its size
            parts = np.array([clip.part for clip, entry in zip(clips, entries) if entry.length])
            weights *= np.array(shares)[parts] / np.bincount(parts, weights)[parts]
            self.key = key_of(self.key, list(shares), np.bincount(parts).tolist())
        weights = np.cumsum(weights)
        self.cumulative = weights / weights[-1]

    def draw(self, rng: np.random.Generator, length: int) -> np.ndarray:
        """At most `length` samples from a random clip, scaled so that the whole clip has unit RMS."""
        _, start, size, scale = self.index[np.searchsorted(self.cumulative, rng.random())]
        count = min(length, size)
        offset = start + rng.integers(size - count + 1)
        return np.fromfile(self.path, "<i2", count, offset=2 * offset) * np.float32(scale)
