"""The standard test, and the hard tests made from it.

A hard test is not stored. Each item remixes its own pair when it is read, as chapter 10 describes.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np
import soundfile
import soxr
from scipy.ndimage import maximum_filter1d
from scipy.signal import lfilter
from tqdm import tqdm

from tvf.data.augment import coloured
from tvf.data.corpora import Pools, source_folder, split_of
from tvf.data.download import known_names, manifest, select, source_files
from tvf.data.events import RoomMixer, read_stroke, scattered
from tvf.data.folders import pair_names, paired_files
from tvf.data.mixing import SPEECH_DBFS, at_snr
from tvf.data.pools import Clip, rms
from tvf.errors import TvfError, naming
from tvf.files import atomic, file_digest, key_of
from tvf.filters.bands import SAMPLE_RATE
from tvf.media.reading import open_audio, read_mono
from tvf.project import ASSETS, data_folder

TESTS = {"standard": None, "hard_-5": -5.0, "hard_0": 0.0, "hard_5": 5.0}
SLACK = SAMPLE_RATE // 10
SPEECH_RATE = 16_000  # of LibriSpeech, and of the small baselines


def _rate_of(path: Path) -> int:
    with naming(path), open_audio(path) as recording:
        return recording.rate


def _read_16k(path: Path) -> np.ndarray:
    """A recording as mono at 16 kHz. One of that rate keeps its own samples."""
    with naming(path), open_audio(path, repeatable=True) as recording:
        audio = np.concatenate([*recording.blocks]).mean(axis=1).astype(np.float32)
    return audio if recording.rate == SPEECH_RATE else soxr.resample(audio, recording.rate, SPEECH_RATE)


def _at_usual_level(speech: np.ndarray) -> np.ndarray:
    return speech * (10 ** (SPEECH_DBFS / 20) / rms(speech))


def _mixed_at_16k(utterance: Path, noise: np.ndarray, snr_db: float) -> np.ndarray:
    """An utterance's own samples, in 48 kHz noise of the same duration."""
    return at_snr(
        _at_usual_level(_read_16k(utterance)), soxr.resample(noise, SAMPLE_RATE, SPEECH_RATE), snr_db
    )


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

    @cached_property
    def is_16k(self) -> bool:
        """Whether its speech was recorded at 16 kHz, so that `noisy_16k` can give it untouched."""
        return _rate_of(self.noisy) == SPEECH_RATE

    def noisy_16k(self) -> np.ndarray:
        """The noisy audio at 16 kHz, with no trip through 48 kHz, which would empty its top bins."""
        noisy = _read_16k(self.noisy)
        if self.snr_db is None:
            return noisy
        clean = _read_16k(self.clean)
        return at_snr(clean, same_length(clean, noisy) - clean, self.snr_db)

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


# Ways to bring a test pair to a fixed signal-to-noise ratio. The paper says that its hard test is the
# standard one, remixed at −5, 0 and 5 dB. It does not say how the speech is measured, which noise a file
# gets, or how loud the result is. Each answer gives another test, and the hearing indices depend on all
# three. The pipeline scores the baselines under every reading here, and compares them with the published
# values.


def active_rms(speech: np.ndarray) -> float:
    """The RMS of speech over the time in which it is active.

    The *active level* leaves out the pauses. Following method B of ITU-T P.56, we smooth the envelope, count
    the time that it spends above a threshold (and 0.2 s after), and raise the threshold until it is 15.9 dB
    below the level of that time.
    """
    pole, hangover = np.exp(-1 / (0.03 * SAMPLE_RATE)), SAMPLE_RATE // 5
    envelope = lfilter([(1 - pole) ** 2], np.poly([pole, pole]), np.abs(speech))
    thresholds = np.sort(maximum_filter1d(envelope, hangover + 1, mode="constant", origin=hangover // 2))
    levels = rms(speech) * np.sqrt(len(speech) / np.arange(len(speech), 0, -1))
    return float(levels[np.argmax(levels <= thresholds * 10 ** (15.9 / 20))])


@dataclass(frozen=True)
class Reading:
    """One answer to each open question."""

    label: str
    active: bool = False  # measure the speech without its pauses
    borrowed: bool = False  # take the noise of another file
    level: str = "speech"  # what sets the level: "speech", "noise", or the mixture's "rms", "peak" or "quiet"


READINGS = {
    "own": Reading("The file's own noise, added to the speech as it is"),
    "active": Reading("Active speech level", active=True),
    "borrowed": Reading("The noise of another file", borrowed=True),
    "noise": Reading("The speech scaled, and not the noise", level="noise"),
    "rms": Reading("The mixture as loud as the noisy file", level="rms"),
    "peak": Reading("The mixture's peak at full scale", level="peak"),
    "quiet": Reading("The mixture at −35 dBFS", level="quiet"),
}


@dataclass(frozen=True)
class Remix(Item):
    """A pair at `snr_db` under some reading. `lender` is the pair whose noise it may borrow."""

    reading: Reading = READINGS["own"]
    lender: Item | None = None

    def read(self, longest_s: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """The clean and the noisy audio at 48 kHz."""
        clean, noisy = Item(self.name, self.clean, self.noisy).read(longest_s)
        lent_clean, lent_noisy = self.lender.read(longest_s) if self.lender else (clean, noisy)
        noise = np.resize(lent_noisy - lent_clean, len(clean))
        gain = (
            (active_rms if self.reading.active else rms)(clean)
            / rms(noise)
            * 10 ** (-(self.snr_db or 0) / 20)
        )
        mixture = clean + noise * gain
        scales = {
            "speech": 1,
            "noise": 1 / gain,
            "rms": rms(noisy) / rms(mixture),
            "peak": 1 / np.abs(mixture).max(),
            "quiet": 10 ** (-35 / 20) / rms(mixture),
        }
        return clean * scales[self.reading.level], mixture * scales[self.reading.level]

    is_16k = False  # the readings are of a test at 48 kHz

    def key(self) -> str:
        """Changes with the files, the ratio and the reading."""
        return key_of(
            super().key(), self.reading.active, self.reading.level, self.lender and self.lender.key()
        )


def remixed(pairs: list[Item], snr_db: float, reading: str) -> list[Item]:
    """The standard test's pairs at one ratio, under one of `READINGS`."""
    if reading == "own":
        return [Item(pair.name, pair.clean, pair.noisy, snr_db) for pair in pairs]
    chosen, order = READINGS[reading], np.random.default_rng(0).permutation(len(pairs))
    lenders = {index: pairs[other] for index, other in zip(order, np.roll(order, 1)) if chosen.borrowed}
    return [
        Remix(pair.name, pair.clean, pair.noisy, snr_db, chosen, lenders.get(n))
        for n, pair in enumerate(pairs)
    ]


# Read speech in the noise of cafes, streets and offices: the second test, and validation of the same kind.
# Much of the noise in Valentini's test is rumble, which any equaliser can cut without touching the speech.
# These mixtures put the noise where the speech is. Nothing is stored: an item names its two recordings, and
# mixes them when it is read.

EVERYDAY_SNRS_DB = (-5.0, 0.0, 5.0, 10.0, 15.0)
LENGTHS_S = (1.5, 7.0)


def in_speech_band(audio: np.ndarray) -> np.ndarray:
    """Audio without the frequencies that the recorded speech lacks.

    LibriSpeech is recorded at 16 kHz. Noise above its band would be free for a model to remove, so the noise
    goes through the same rate.
    """
    return soxr.resample(soxr.resample(audio, SAMPLE_RATE, SPEECH_RATE), SPEECH_RATE, SAMPLE_RATE)


@lru_cache(maxsize=16)
def _noise(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """A recording of noise as it is, and in the band of the speech, both of one length."""
    whole = read_mono(path)
    narrow = in_speech_band(whole)
    return same_length(narrow, whole), narrow


@dataclass(frozen=True)
class Mixture(Item):
    """An utterance at the usual level. `noisy` is a recording of noise alone, which is added at `snr_db`."""

    place: float = 0.0  # where the excerpt of noise lies, from 0 (first) to 1 (last)
    tone_db: float | None = None  # the level of a room tone that counts as clean, relative to the speech

    def read(self, longest_s: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """The clean and the noisy audio at 48 kHz."""
        clean, noise = read_mono(self.clean, longest_s), _noise(self.noisy)[1]
        clean = clean * (10 ** (SPEECH_DBFS / 20) / rms(clean))
        if self.tone_db is not None:
            tone = coloured(np.random.default_rng(int(1e6 * self.place)), len(clean))
            clean = at_snr(clean, tone, -self.tone_db)
        return clean, at_snr(clean, self._excerpt(noise, len(clean)), self.snr_db or 0)

    def _excerpt(self, noise: np.ndarray, length: int) -> np.ndarray:
        start = int(self.place * max(len(noise) - length, 0))
        return np.resize(noise[start : start + length], length)

    @cached_property
    def is_16k(self) -> bool:
        return self.tone_db is None and _rate_of(self.clean) == SPEECH_RATE

    def noisy_16k(self) -> np.ndarray:
        length = len(read_mono(self.clean))
        return _mixed_at_16k(self.clean, self._excerpt(_noise(self.noisy)[0], length), self.snr_db or 0)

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


# Validation speech under the sound of someone typing. Steady noise can be measured in the pauses and then
# removed everywhere. A key stroke is over before that could help, so typing shows whether a model can tell a
# sudden noise from speech by its sound alone. The strokes are recordings of real keyboards, which no model is
# trained on.

STROKES_PER_SECOND = 6
TYPING_SNRS_DB = (5.0, 15.0)


@dataclass(frozen=True)
class Typing(Item):
    """An utterance at the usual level, with strokes of one keyboard added at `snr_db`."""

    keys: tuple[Path, ...] = ()  # recordings of single strokes; `noisy` is the first of them
    seed: int = 0

    def read(self, longest_s: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """The clean and the noisy audio at 48 kHz."""
        clean, rng = read_mono(self.clean, longest_s), np.random.default_rng(self.seed)
        clean = clean * (10 ** (SPEECH_DBFS / 20) / rms(clean))
        sounds = [in_speech_band(read_stroke(path)) for path in self.keys]
        return clean, at_snr(clean, scattered(sounds, rng, len(clean), STROKES_PER_SECOND), self.snr_db or 0)

    @cached_property
    def is_16k(self) -> bool:
        return _rate_of(self.clean) == SPEECH_RATE

    def noisy_16k(self) -> np.ndarray:
        length = len(read_mono(self.clean))
        sounds = [read_stroke(path) for path in self.keys]
        strokes = scattered(sounds, np.random.default_rng(self.seed), length, STROKES_PER_SECOND)
        return _mixed_at_16k(self.clean, strokes, self.snr_db or 0)

    def key(self) -> str:
        """Changes with any recording, the ratio and the seed."""
        return key_of(super().key(), [*map(file_digest, self.keys)], self.seed)


def typing_items(speech: Sequence[str], strokes: Sequence[str], count: int, seed: int = 0) -> list[Typing]:
    """Seeded mixtures. A name such as `007_alpaca_+5` gives the keyboard and the ratio.

    A file's name begins with its keyboard, as in `alpaca_GENERIC_R0.mp3`. The keyboards take turns, and each
    is heard at both ratios.
    """
    if not count:
        return []
    rng, keyboards, items = np.random.default_rng([seed, 1]), defaultdict(list), []
    for clip in unseen_clips(strokes, "impacts"):
        keyboards[clip.path.stem.split("_")[0]].append(clip.path)
    for number, utterance in enumerate(utterances_from(unseen_clips(speech, "speech"), count, rng)):
        turn, ratio = divmod(number, len(TYPING_SNRS_DB))
        keyboard, snr_db = sorted(keyboards)[turn % len(keyboards)], TYPING_SNRS_DB[ratio]
        keys, name = tuple(keyboards[keyboard]), f"{number:03}_{keyboard}_{snr_db:+g}"
        items.append(Typing(name, utterance, keys[0], snr_db, keys, int(rng.integers(2**31))))
    return items
