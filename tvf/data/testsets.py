"""The test and validation sets. Most are not stored: an item names its recordings, and mixes them when read.

The builders' random draws define committed results, so their order must not change.
"""

import os
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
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
from tvf.data.corpora import Pools, split_of
from tvf.data.download import known_names, manifest, select, source_files, source_folder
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
SPEECH_RATE = 16_000  # of LibriSpeech, and of the small baselines
SLACK = SAMPLE_RATE // 10  # by which the lengths of a pair may differ
EVERYDAY_SNRS_DB = (-5.0, 0.0, 5.0, 10.0, 15.0)
TYPING_SNRS_DB = (5.0, 15.0)
SHORTEST_S, LONGEST_S = 1.5, 7.0  # of an utterance in a mixture
STROKES_PER_SECOND = 6


def digest_of(path: Path) -> str:
    """A file's digest, or nothing if it cannot be read. Its row will then say why."""
    return file_digest(path) if path.is_file() and os.access(path, os.R_OK) else ""


def _is_16k(path: Path) -> bool:
    with suppress(TvfError), open_audio(path) as recording:
        return recording.rate == SPEECH_RATE
    return False


def _channels(path: Path, rate: int = SPEECH_RATE) -> np.ndarray:
    with naming(path), open_audio(path, repeatable=True) as recording:
        audio = np.concatenate([np.empty((0, recording.channels)), *recording.blocks], dtype=np.float32)
    return audio if recording.rate == rate else soxr.resample(audio, recording.rate, rate)


def _resized(audio: np.ndarray, length: int) -> np.ndarray:
    return np.pad(audio[:length], (0, max(length - len(audio), 0)))


@dataclass(frozen=True)
class Item:
    """One test pair. With `snr_db`, its own noise is rescaled to that ratio."""

    name: str
    clean: Path
    noisy: Path
    snr_db: float | None = None

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        """The clean and the noisy audio, mono at 48 kHz."""
        clean, noisy = map(read_mono, (self.clean, self.noisy))
        if abs(len(noisy) - len(clean)) > SLACK:
            raise TvfError(
                f"the lengths differ: {len(clean) / SAMPLE_RATE:.2f} s and {len(noisy) / SAMPLE_RATE:.2f} s"
            )
        return clean, self._remixed(clean, noisy)

    def _remixed(self, clean: np.ndarray, noisy: np.ndarray) -> np.ndarray:
        noisy = _resized(noisy, len(clean))
        return noisy if self.snr_db is None else at_snr(clean, noisy - clean, self.snr_db)

    def sources(self) -> tuple[Path, Path] | tuple[np.ndarray, np.ndarray]:
        """The two files if nothing has to be mixed, so that they keep their channels. Otherwise `read`."""
        return (self.clean, self.noisy) if self.snr_db is None else self.read()

    @cached_property
    def is_16k(self) -> bool:
        """Whether its speech was recorded at 16 kHz, so that `noisy_16k` can give it untouched."""
        return _is_16k(self.noisy) and (self.snr_db is None or _is_16k(self.clean))

    def noisy_16k(self) -> np.ndarray:
        """The noisy audio with no trip through 48 kHz, which would empty its top bins."""
        if self.snr_db is None:
            return _channels(self.noisy)
        return self._remixed(*(_channels(path).mean(axis=1) for path in (self.clean, self.noisy)))

    def key(self) -> str:
        """Changes with anything that decides its sound."""
        return key_of(digest_of(self.clean), digest_of(self.noisy), self.snr_db)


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


def write_items(items: Sequence[Item], folder: Path) -> None:
    """Write the noisy side of each item as `folder/NAME.wav`, for a denoiser that runs elsewhere."""
    for item in tqdm(items, desc=folder.name, disable=None):
        noisy = item.sources()[1]
        with atomic(folder / f"{item.name}.wav") as temporary:
            sound = _channels(noisy, SAMPLE_RATE) if isinstance(noisy, Path) else noisy
            soundfile.write(temporary, sound, SAMPLE_RATE, "FLOAT", format="WAV")


@dataclass(frozen=True)
class _Drawn(Item):
    """A pair that we made. Its files round differently on each processor, so its key is of their sources."""

    origin: str = ""

    def key(self) -> str:
        return key_of(self.origin, self.name)


def stored_item(name: str, origin: str, clean: np.ndarray, noisy: np.ndarray, rate: int) -> Item:
    """Two sounds as files to score. `origin` is a key of all that decides them, apart from the name."""
    folder = data_folder() / "decoded" / f"pairs-{origin}"
    item = _Drawn(name, folder / f"{name}-clean.flac", folder / f"{name}-noisy.flac", origin=origin)
    for path, audio in ((item.clean, clean), (item.noisy, noisy)):
        with atomic(path) as temporary:
            soundfile.write(temporary, audio, rate, "PCM_24", format="FLAC")
    return item


def validation_items(pools: Pools, count: int) -> list[Item]:
    """Held-out speech with a room tone, in held-out recorded noise at 5 to 20 dB, as files to score like a test."""
    mixer = RoomMixer(pools, 2.5, seed=5, synthetic_noise=False, snrs_db=(5, 10, 15, 20), room_tone=True)
    origin = key_of(pools.speech.key, pools.noise.key)
    examples = enumerate(map(mixer.example, range(count)))
    return [stored_item(f"{n:03}", origin, clean, noisy, SAMPLE_RATE) for n, (noisy, clean) in examples]


def active_rms(speech: np.ndarray) -> float:
    """The RMS of speech without its pauses, by method B of ITU-T P.56, whose constants these are."""
    pole = np.exp(-1 / (0.03 * SAMPLE_RATE))
    hangover = SAMPLE_RATE // 5
    envelope = lfilter([(1 - pole) ** 2], np.poly([pole, pole]), np.abs(speech))
    thresholds = np.sort(maximum_filter1d(envelope, hangover + 1, mode="constant", origin=hangover // 2))
    levels = rms(speech) * np.sqrt(len(speech) / np.arange(len(speech), 0, -1))
    return float(levels[np.argmax(levels <= thresholds * 10 ** (15.9 / 20))])


@dataclass(frozen=True)
class Reading:
    """One way to remix a pair at a fixed ratio. The paper leaves these three questions open."""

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
    is_16k = False  # it is always mixed at 48 kHz

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        clean, noisy = Item(self.name, self.clean, self.noisy).read()
        lent_clean, lent_noisy = self.lender.read() if self.lender else (clean, noisy)
        noise = np.resize(lent_noisy - lent_clean, len(clean))
        level = active_rms(clean) if self.reading.active else rms(clean)
        gain = level / rms(noise) * 10 ** (-(self.snr_db or 0) / 20)
        mixture = clean + noise * gain
        scales = {
            "speech": 1,
            "noise": 1 / gain,
            "rms": rms(noisy) / rms(mixture),
            "peak": 1 / np.abs(mixture).max(),
            "quiet": 10 ** (-35 / 20) / rms(mixture),
        }
        return clean * scales[self.reading.level], mixture * scales[self.reading.level]

    def key(self) -> str:
        lent = self.lender and self.lender.key()
        return key_of(super().key(), self.reading.active, self.reading.level, lent)


def remixed(pairs: list[Item], snr_db: float, reading: str) -> list[Item]:
    """The standard test's pairs at one ratio, under one of `READINGS`."""
    if reading == "own":
        return [replace(pair, snr_db=snr_db) for pair in pairs]
    chosen = READINGS[reading]
    order = np.random.default_rng(0).permutation(len(pairs))
    lenders = {index: pairs[other] for index, other in zip(order, np.roll(order, 1)) if chosen.borrowed}
    return [Remix(p.name, p.clean, p.noisy, snr_db, chosen, lenders.get(n)) for n, p in enumerate(pairs)]


def _in_speech_band(audio: np.ndarray) -> np.ndarray:
    """Noise above the band of the recorded speech would be free for a model to remove."""
    return soxr.resample(soxr.resample(audio, SAMPLE_RATE, SPEECH_RATE), SPEECH_RATE, SAMPLE_RATE)


def at_usual_level(speech: np.ndarray) -> np.ndarray:
    """The same sound, at the level of the speech in training."""
    return speech * (10 ** (SPEECH_DBFS / 20) / rms(speech))


@lru_cache(maxsize=16)
def _noise(path: Path, narrow: bool) -> np.ndarray:
    whole = read_mono(path)
    in_band = _in_speech_band(whole)
    return in_band if narrow else _resized(whole, len(in_band))


@dataclass(frozen=True)
class Mixture(Item):
    """An utterance at the usual level. `noisy` is a recording of noise alone, which is added at `snr_db`."""

    place: float = 0.0  # where the excerpt of noise lies, from 0 (first) to 1 (last)
    tone_db: float | None = None  # the level of a room tone that counts as clean, relative to the speech

    def noise(self, length: int, narrow: bool) -> np.ndarray:
        """Its noise at 48 kHz, in the band of the speech if `narrow`."""
        noise = _noise(self.noisy, narrow)
        start = int(self.place * max(len(noise) - length, 0))
        return np.resize(noise[start : start + length], length)

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        clean = at_usual_level(read_mono(self.clean))
        if self.tone_db is not None:
            tone = coloured(np.random.default_rng(int(1e6 * self.place)), len(clean))
            clean = at_snr(clean, tone, -self.tone_db)
        return clean, at_snr(clean, self.noise(len(clean), narrow=True), self.snr_db or 0)

    @cached_property
    def is_16k(self) -> bool:
        return self.tone_db is None and _is_16k(self.clean)

    def noisy_16k(self) -> np.ndarray:
        clean = at_usual_level(_channels(self.clean).mean(axis=1))
        noise = self.noise(len(clean) * SAMPLE_RATE // SPEECH_RATE, narrow=False)
        return at_snr(clean, soxr.resample(noise, SAMPLE_RATE, SPEECH_RATE), self.snr_db or 0)

    def key(self) -> str:
        return key_of(super().key(), self.place, self.tone_db)


@dataclass(frozen=True)
class Typing(Mixture):
    """An utterance under one keyboard. A stroke is over too soon to be measured in the pauses, as a hum can."""

    keys: tuple[Path, ...] = ()  # recordings of single strokes; `noisy` is the first of them
    seed: int = 0

    def noise(self, length: int, narrow: bool) -> np.ndarray:
        sounds = [_in_speech_band(stroke) if narrow else stroke for stroke in map(read_stroke, self.keys)]
        return scattered(sounds, np.random.default_rng(self.seed), length, STROKES_PER_SECOND)

    def key(self) -> str:
        return key_of(Item.key(self), [*map(file_digest, self.keys)], self.seed)


def unseen_clips(entries: Sequence[str], role: str) -> list[Clip]:
    """What no model is trained on: all of a test source, or the validation side of any other."""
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


def utterances(clips: list[Clip], count: int, rng: np.random.Generator) -> list[Path]:
    """Whole utterances of a modest length, from each speaker in turn. They repeat only if they run out."""
    by_speaker = defaultdict(list)
    chosen: list[Path] = []
    for index in rng.permutation(len(clips)):
        by_speaker[clips[index].group].append(clips[index].path)
    while len(chosen) < count and any(by_speaker.values()):
        for paths in by_speaker.values():
            while paths and not SHORTEST_S <= _seconds(paths[-1]) <= LONGEST_S:
                paths.pop()
            chosen += [paths.pop()] if paths else []
    if not chosen:
        raise TvfError(f"no utterance lasts {SHORTEST_S:g} to {LONGEST_S:g} s, such as {clips[0].path}")
    return [chosen[number % len(chosen)] for number in range(count)]


def mixtures(
    speech: Sequence[str],
    noise: Sequence[str],
    count: int,
    seed: int = 0,
    snrs_db: Sequence[float] = EVERYDAY_SNRS_DB,
) -> list[Mixture]:
    """Seeded mixtures, named like `007_cafe_+5`. Every noise meets every ratio equally often."""
    if not count:
        return []
    rng = np.random.default_rng(seed)
    noises = unseen_clips(noise, "noise")
    spoken = utterances(unseen_clips(speech, "speech"), count, rng)
    items = []
    for number, index in enumerate(rng.permutation(count)):
        turn, ratio = divmod(number, len(snrs_db))
        recording = noises[turn % len(noises)].path
        name = f"{number:03}_{recording.stem[:20]}_{snrs_db[ratio]:+g}"
        items.append(Mixture(name, spoken[index], recording, snrs_db[ratio], round(rng.random(), 6)))
    return items


def typing_items(speech: Sequence[str], strokes: Sequence[str], count: int, seed: int = 0) -> list[Typing]:
    """Seeded mixtures, named like `007_alpaca_+5`. A stroke's file name begins with its keyboard."""
    if not count:
        return []
    rng = np.random.default_rng([seed, 1])
    keyboards = defaultdict(list)
    for clip in unseen_clips(strokes, "impacts"):
        keyboards[clip.path.stem.split("_")[0]].append(clip.path)
    items = []
    for number, utterance in enumerate(utterances(unseen_clips(speech, "speech"), count, rng)):
        turn, ratio = divmod(number, len(TYPING_SNRS_DB))
        keyboard = sorted(keyboards)[turn % len(keyboards)]
        keys = tuple(keyboards[keyboard])
        snr_db = TYPING_SNRS_DB[ratio]
        name = f"{number:03}_{keyboard}_{snr_db:+g}"
        items.append(Typing(name, utterance, keys[0], snr_db, keys=keys, seed=int(rng.integers(2**31))))
    return items


def snr_of(name: str) -> float:
    """The ratio in dB that a mixture's name gives."""
    return float(name.rsplit("_", 1)[1])
