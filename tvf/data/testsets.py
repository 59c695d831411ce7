"""The standard test, and the hard tests made from it.

A hard test is not stored. Each item remixes its own pair when it is read, as chapter 10 describes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import soundfile
from tqdm import tqdm

from tvf.data.corpora import Pools, source_folder
from tvf.data.download import known_names, select
from tvf.data.folders import pair_names, paired_files
from tvf.data.mixing import at_snr
from tvf.data.rooms import RoomMixer
from tvf.errors import TvfError
from tvf.files import atomic, file_digest, key_of
from tvf.filters.bands import SAMPLE_RATE
from tvf.media import read_mono
from tvf.project import ASSETS, data_folder

TESTS = {"standard": None, "hard_-5": -5.0, "hard_0": 0.0, "hard_5": 5.0}
SLACK = SAMPLE_RATE // 10


def same_length(clean: np.ndarray, other: np.ndarray) -> np.ndarray:
    """`other` cut or padded to the clean length, if it is within 0.1 s of it."""
    if abs(len(other) - len(clean)) > SLACK:
        raise TvfError(
            f"the lengths differ: {len(clean) / SAMPLE_RATE:.2f} s and {len(other) / SAMPLE_RATE:.2f} s"
        )
    return np.pad(other[: len(clean)], (0, max(len(clean) - len(other), 0)))


@dataclass(frozen=True)
class Item:
    """One test pair. With `snr_db`, its own noise is rescaled to that ratio."""

    name: str
    clean: Path
    noisy: Path
    snr_db: float | None = None

    def read(self, longest_s: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """The clean and the noisy audio at 48 kHz."""
        clean = read_mono(self.clean, longest_s)
        noisy = same_length(clean, read_mono(self.noisy, longest_s))
        return clean, noisy if self.snr_db is None else at_snr(clean, noisy - clean, self.snr_db)

    def key(self) -> str:
        """Changes with either file and with the ratio."""
        return key_of(file_digest(self.clean), file_digest(self.noisy), self.snr_db)

    def known_keys(self) -> list[str]:
        """The key, and then any other under which this item's scores may have been stored."""
        return [self.key()]


def load_tests(source: str) -> dict[str, list[Item]]:
    """All four tests, from "sample", a name in the manifest, or a folder with clean* and noisy* inside."""
    folder = ASSETS / "sample" / "test" if source == "sample" else Path(source).expanduser()
    if source in known_names():
        folder = source_folder(select([source])[0])
    pairs = paired_files(folder)
    items = [Item(name, pair.clean, pair.noisy) for name, pair in zip(pair_names(pairs), pairs)]
    return {test: [replace(item, snr_db=snr_db) for item in items] for test, snr_db in TESTS.items()}


def subset(items: list[Item], count: int, seed: int) -> list[str]:
    """The names of a seeded random choice of files. A larger count keeps those of a smaller one."""
    return sorted(items[i].name for i in np.random.default_rng(seed).permutation(len(items))[: count or None])


@dataclass(frozen=True)
class _Drawn(Item):
    """A pair that a mixer made. Its files round differently on each processor, so its key is of their sources."""

    sources: str = ""

    def key(self) -> str:
        return key_of(self.sources, self.name)

    def known_keys(self) -> list[str]:
        return [self.key(), super().key()]  # earlier releases used the digests of the files


def validation_items(pools: Pools, count: int) -> list[Item]:
    """Held-out speech with a room tone, in held-out recorded noise at 5 to 20 dB, as files to score like a test."""
    mixer = RoomMixer(pools, 2.5, seed=5, synthetic_noise=False, snrs_db=(5, 10, 15, 20), room_tone=True)
    items: list[Item] = []
    sources = key_of(pools.speech.key, pools.noise.key)
    folder = data_folder() / "decoded" / f"validation-{sources}"
    for number in range(count):
        name = f"{number:03}"
        item = _Drawn(name, folder / f"{name}-clean.flac", folder / f"{name}-noisy.flac", sources=sources)
        for path, audio in zip((item.noisy, item.clean), mixer.example(number)):
            with atomic(path) as temporary:
                soundfile.write(temporary, audio, SAMPLE_RATE, "PCM_24", format="FLAC")
        items.append(item)
    return items


def write_items(items: Sequence[Item], folder: Path) -> None:
    """Write the noisy side of each item as `folder/NAME.wav`, for a denoiser that runs elsewhere."""
    for item in tqdm(items, desc=folder.name, disable=None):
        with atomic(folder / f"{item.name}.wav") as temporary:
            soundfile.write(temporary, item.read()[1], SAMPLE_RATE, "FLOAT", format="WAV")


def write_tests(source: str, folder: Path) -> None:
    """The same for the standard and the hard tests, each in a subfolder."""
    for test, items in load_tests(source).items():
        write_items(items, folder / test)
