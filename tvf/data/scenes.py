"""Training examples for two ears: a talker, other voices and noise, placed round a head.

The order of the random draws defines the committed weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from tvf.data.augment import band_limited, looped
from tvf.data.events import EventMixer
from tvf.data.heads import Head, in_some_room, levelled, read_head
from tvf.data.pools import rms
from tvf.filters.bands import FRAME, SAMPLE_RATE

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
            gains = np.array([[1], [rng.random() < 0.6]], np.float32)
            return gains * mixed, gains * voice
        head = self.heads[int(rng.integers(len(self.heads)))]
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
