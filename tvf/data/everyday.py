"""Read speech in the noise of cafes, streets and offices: the second test, and validation of the same kind.

Much of the noise in Valentini's test is rumble, which any equaliser can cut without touching the speech.
These mixtures put the noise where the speech is. Nothing is stored: an item names its two recordings, and
mixes them when it is read.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import soundfile
import soxr

from tvf.data.corpora import source_folder, split_of
from tvf.data.download import manifest, source_files
from tvf.data.mixing import SPEECH_DBFS, at_snr, coloured
from tvf.data.pools import Clip, rms
from tvf.data.testsets import Item
from tvf.errors import TvfError
from tvf.files import key_of
from tvf.filters.bands import SAMPLE_RATE
from tvf.media import read_mono

EVERYDAY_SNRS_DB = (-5.0, 0.0, 5.0, 10.0, 15.0)
LENGTHS_S = (1.5, 7.0)
SPEECH_RATE = 16_000


def in_speech_band(audio: np.ndarray) -> np.ndarray:
    """Audio without the frequencies that the recorded speech lacks.

    LibriSpeech is recorded at 16 kHz. Noise above its band would be free for a model to remove, so the noise
    goes through the same rate.
    """
    return soxr.resample(soxr.resample(audio, SAMPLE_RATE, SPEECH_RATE), SPEECH_RATE, SAMPLE_RATE)


@lru_cache(maxsize=16)
def _noise(path: Path) -> np.ndarray:
    return in_speech_band(read_mono(path))


@dataclass(frozen=True)
class Mixture(Item):
    """An utterance at the usual level. `noisy` is a recording of noise alone, which is added at `snr_db`."""

    place: float = 0.0  # where the excerpt of noise lies, from 0 (first) to 1 (last)
    tone_db: float | None = None  # the level of a room tone that counts as clean, relative to the speech

    def read(self, longest_s: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """The clean and the noisy audio at 48 kHz."""
        clean, noise = read_mono(self.clean, longest_s), _noise(self.noisy)
        clean = clean * (10 ** (SPEECH_DBFS / 20) / rms(clean))
        if self.tone_db is not None:
            tone = coloured(np.random.default_rng(int(1e6 * self.place)), len(clean))
            clean = at_snr(clean, tone, -self.tone_db)
        start = int(self.place * max(len(noise) - len(clean), 0))
        return clean, at_snr(
            clean, np.resize(noise[start : start + len(clean)], len(clean)), self.snr_db or 0
        )

    def key(self) -> str:
        """Changes with either file, the ratio, the excerpt and the tone."""
        return key_of(super().key(), self.place, self.tone_db)


def unseen_clips(entries: Sequence[str], role: str) -> list[Clip]:
    """The speech or the noise of these entries that no model is trained on.

    A mixture may use only what training cannot reach: all of a test source, or the validation side of any
    other.
    """
    clips = []
    for entry in entries:
        source = manifest().get(entry)
        if source and source.role == "test":
            folder = source_folder(source)
            clips += [Clip(folder / name, name.split("/")[0]) for name in source_files(source, folder)]
        else:
            clips += split_of(entry, role)[1]
    if not clips:
        raise TvfError(f"{', '.join(entries)}: no {role} is held out")
    return clips


def _seconds(path: Path) -> float:
    try:
        return soundfile.info(path).duration
    except soundfile.LibsndfileError:  # a format that only FFmpeg reads
        return len(read_mono(path)) / SAMPLE_RATE


def utterances_from(clips: list[Clip], count: int, rng: np.random.Generator) -> list[Path]:
    """Whole utterances of a modest length, from each speaker in turn. They repeat only if they run out."""
    by_speaker, chosen = defaultdict(list), list[Path]()
    for index in rng.permutation(len(clips)):
        by_speaker[clips[index].group].append(clips[index].path)
    while len(chosen) < count and any(by_speaker.values()):
        for paths in by_speaker.values():
            while paths and not LENGTHS_S[0] <= _seconds(paths[-1]) <= LENGTHS_S[1]:
                paths.pop()
            chosen += [paths.pop()] if paths else []
    if not chosen:
        raise TvfError(f"no utterance lasts {LENGTHS_S[0]:g} to {LENGTHS_S[1]:g} s, such as {clips[0].path}")
    return [chosen[number % len(chosen)] for number in range(count)]


def mixtures(
    speech: Sequence[str],
    noise: Sequence[str],
    count: int,
    seed: int = 0,
    snrs_db: Sequence[float] = EVERYDAY_SNRS_DB,
) -> list[Mixture]:
    """Seeded mixtures. A name such as `007_cafe_+5` gives the noise and the ratio.

    The ratio changes fastest and the noise next, so every noise meets every ratio equally often. The speakers
    are shuffled against both.
    """
    if not count:
        return []
    rng, noises, items = np.random.default_rng(seed), unseen_clips(noise, "noise"), list[Mixture]()
    utterances = utterances_from(unseen_clips(speech, "speech"), count, rng)
    for number, index in enumerate(rng.permutation(count)):
        turn, ratio = divmod(number, len(snrs_db))
        recording, snr_db = noises[turn % len(noises)].path, snrs_db[ratio]
        name = f"{number:03}_{recording.stem[:20]}_{snr_db:+g}"
        items.append(Mixture(name, utterances[index], recording, snr_db, round(rng.random(), 6)))
    return items


def snr_of(name: str) -> float:
    """The ratio in dB that a mixture's name gives."""
    return float(name.rsplit("_", 1)[1])
