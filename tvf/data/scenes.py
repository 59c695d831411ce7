"""Scenes for two ears: a talker, other voices and noise, placed round a head.

The order of the random draws defines the committed weights and scores.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from tvf.data.augment import band_limited, looped
from tvf.data.events import EventMixer
from tvf.data.heads import Head, in_some_room, levelled, read_head
from tvf.data.pools import rms
from tvf.data.testsets import SPEECH_RATE, Item, at_usual_level, stored_item, unseen_clips, utterances
from tvf.files import file_digest, key_of
from tvf.filters.bands import FRAME, SAMPLE_RATE
from tvf.media.reading import read_mono

SCENES = {  # of a test, in which the talker is in front
    "babble": "Six other talkers",
    "talker": "One talker at the side",
    "around": "Noise from all round",
    "aside": "Noise from one side",
}
SCENE_SNRS_DB = (-5, 0, 0, 5)
SIZES = (0.85, 0.92, 1.0, 1.08, 1.15)  # of the heads in training, over that of the measured one
SHARES = {"babble": 0.2, "talker": 0.2, "around": 0.22, "aside": 0.12, "alone": 0.18, "mono": 0.08}
HOLD_FRAMES = 75  # a talker in front keeps the floor through a pause of 0.8 s


def training_heads(entry: str) -> list[Head]:
    """One head in several sizes. A response with more samples, played at the same rate, is a larger head's."""
    return [replace(levelled(read_head(entry, SAMPLE_RATE * size)), rate=SAMPLE_RATE) for size in SIZES]


def under(sound: np.ndarray, other: np.ndarray, ratio_db: float) -> np.ndarray:
    """`sound`, rescaled to lie `ratio_db` below `other` over both ears together."""
    return sound * (rms(other.ravel()) / rms(sound.ravel()) * 10 ** (-ratio_db / 20))


def from_all_round(head: Head, noise: np.ndarray, azimuths: Sequence[float] | np.ndarray) -> np.ndarray:
    """One noise from each of these directions, shifted in time so that no two are alike."""
    shifts = np.linspace(0, len(noise), len(azimuths), endpoint=False).astype(int)
    return head.hears(np.array([np.roll(noise, shift) for shift in shifts]), azimuths)


def has_the_floor(voice: np.ndarray) -> np.ndarray:
    """A gain (samples,) that is 1 while a voice speaks and through its pauses, and 0 before and after."""
    power = np.square(voice).reshape(-1, FRAME).mean(axis=1)
    speaking = (power > 0.01 * power.max()).astype(np.float32)
    held = maximum_filter1d(speaking, HOLD_FRAMES, mode="constant", origin=HOLD_FRAMES // 2)
    return uniform_filter1d(held.repeat(FRAME), 4 * FRAME)


@dataclass(frozen=True)
class SceneMixer(EventMixer):
    """An `EventMixer` whose examples are heard by two ears, each (2, length)."""

    heads: Sequence[Head] = ()

    def _voices(self, scene: str, head: Head, rng: np.random.Generator) -> np.ndarray:
        if scene == "talker":
            return head.hears(self.voice(rng)[None], [rng.choice([-1, 1]) * rng.uniform(30, 150)])
        count = rng.integers(3, 9)
        voices = [looped(self.pools.speech, rng, self.length) * rng.uniform(0.5, 1) for _ in range(count)]
        shifted = np.array([np.roll(voice, rng.integers(self.length)) for voice in voices])
        return head.hears(shifted, rng.uniform(-180, 180, count))

    def example(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """What the ears hear, and what to keep: any talker, unless one in front competes with them."""
        mixed, voice = super().example(number)
        rng = np.random.default_rng([self.seed, number, 4])
        scene = rng.choice(list(SHARES), p=list(SHARES.values()))
        if scene == "mono":  # two channels that are the same, or of which one is dead
            gains = np.float32([[1], [rng.random() < 0.6]])
            return gains * mixed, gains * voice
        head = self.heads[rng.integers(len(self.heads))]
        head = in_some_room(head, rng) if rng.random() < 0.9 else head
        spread = scene == "around" or (scene != "aside" and rng.random() < 0.6)
        noise = from_all_round(
            head, mixed - voice, rng.uniform(-180, 180, rng.integers(4, 9) if spread else 1)
        )
        azimuth = rng.uniform(-180, 180) if scene == "alone" else rng.uniform(-15, 15)
        clean = under(head.hears(voice[None], [azimuth]), voice, 0)
        noise = under(noise, mixed - voice, 0)
        if scene in ("babble", "talker"):
            others = under(self._voices(scene, head, rng), clean, rng.uniform(-6, 9))
            noise = others + noise * 10 ** (-rng.uniform(10, 40) / 20)
        if scene == "talker":
            clean *= np.arange(self.length) < rng.uniform(0.4, 1.3) * self.length
            free = others * (1 - has_the_floor(clean[0]))
            clean, noise = clean + free, noise - free
        pair = np.stack([clean + noise, clean]) * np.float32(10 ** rng.uniform(-0.11, 0.11, (2, 1)))
        noisy, clean = band_limited(pair, rng) if rng.random() < 0.25 else pair
        return noisy, clean


def _placed(entry: str, rng: np.random.Generator) -> tuple[Head, Head]:
    """A head in a room, and its direct sound alone. A head that was measured in no room gets a simulated one."""
    head = read_head(entry, SPEECH_RATE)
    if head.responses.shape[-1] < SPEECH_RATE // 10:
        return in_some_room(head, rng), head
    return head, replace(head, responses=head.responses[..., : SPEECH_RATE // 200])


def scene_items(speech: Sequence[str], noise: Sequence[str], head: str, count: int, seed: int) -> list[Item]:
    """Seeded scenes at 16 kHz, named like `007_babble_+5`. The reference is the talker's direct sound."""
    rng = np.random.default_rng([seed, 4])
    clips = unseen_clips(speech, "speech")
    speakers = {clip.path: clip.group for clip in clips}
    spoken = utterances(clips, max(count, 40), rng)
    voices = {path: at_usual_level(read_mono(path, rate=SPEECH_RATE)) / 2 for path in spoken}
    noises = {clip.path: read_mono(clip.path, rate=SPEECH_RATE) for clip in unseen_clips(noise, "noise")}
    origin = key_of([*map(file_digest, [*voices, *noises])], read_head(head, SPEECH_RATE).key, seed, count)
    items = []
    for number, index in enumerate(rng.permutation(count)):
        turn, kind = divmod(number, len(SCENES))
        scene = list(SCENES)[kind]
        snr_db = SCENE_SNRS_DB[turn % len(SCENE_SNRS_DB)]
        room, direct = _placed(head, rng)
        voice = voices[spoken[index]]
        side = rng.choice([-1, 1]) * rng.uniform(45, 90)
        if scene in ("babble", "talker"):
            azimuths = [-90, -60, -30, 30, 60, 90] if scene == "babble" else [side]
            others = [voices[path] for path in voices if speakers[path] != speakers[spoken[index]]]
            chosen = (others[n] for n in rng.choice(len(others), len(azimuths), replace=False))
            rivals = [np.resize(np.roll(other, rng.integers(len(other))), len(voice)) for other in chosen]
            rest = room.hears(np.array(rivals), azimuths)
        else:
            whole = list(noises.values())[rng.integers(len(noises))]
            excerpt = np.resize(np.roll(whole, rng.integers(len(whole))), len(voice))
            rest = from_all_round(room, excerpt, np.linspace(-90, 90, 12) if scene == "around" else [side])
        front = [rng.uniform(-10, 10)]
        heard, clean = (each.hears(voice[None], front) for each in (room, direct))
        gain = rms(voice) / rms(heard.ravel())
        noisy = heard + under(rest, heard, snr_db)
        name = f"{number:03}_{scene}_{snr_db:+g}"
        items.append(stored_item(name, origin, gain * clean.T, gain * noisy.T, SPEECH_RATE))
    return items


def lone_items(speech: Sequence[str], head: str, count: int, seed: int) -> list[Item]:
    """One talker and nothing else, from the left round to the right, named like `007_alone_-60`."""
    rng = np.random.default_rng([seed, 5])
    spoken = utterances(unseen_clips(speech, "speech"), count, rng)
    origin = key_of([*map(file_digest, spoken)], read_head(head, SPEECH_RATE).key, seed)
    items = []
    for number, (path, azimuth) in enumerate(zip(spoken, np.linspace(90, -90, count))):
        voice = at_usual_level(read_mono(path, rate=SPEECH_RATE))
        heard = under(_placed(head, rng)[0].hears(voice[None], [azimuth]), voice, 0).T
        items.append(stored_item(f"{number:03}_alone_{azimuth:+.0f}", origin, heard, heard, SPEECH_RATE))
    return items
