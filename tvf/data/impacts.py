"""Sudden noise for training: knocks, clatter and taps, made from single recorded strokes.

Our recorded noise is mostly steady, and a model that has heard little else takes anything sudden for speech.
This module scatters short sounds over an example. It varies them widely, so that a model learns what impacts
have in common and not the few recordings that we have.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soxr
from scipy import fft

from tvf.data.augment import log_uniform, looped, recoloured
from tvf.data.corpora import split_of
from tvf.data.pools import Pool, rms
from tvf.data.rooms import resonant
from tvf.errors import TvfError
from tvf.files import key_of
from tvf.filters.bands import SAMPLE_RATE
from tvf.media import read_mono


def read_stroke(path: Path) -> np.ndarray:
    """At most one second of a recording, from the moment of the hit, with a peak of 1.

    A stroke is one hit, and many last only a few milliseconds. They are small enough to hold in memory, and
    unlike the clips of a `Pool` they are always played from their start.
    """
    audio = read_mono(path)
    if not 0 < (peak := np.abs(audio).max(initial=0)) < np.inf:
        raise TvfError(f"{path}: an impact must be finite and not silent")
    return audio[np.argmax(np.abs(audio) > 0.01 * peak) :][:SAMPLE_RATE] / peak


@dataclass(frozen=True, eq=False)
class Strokes:
    """Recordings of single hits. The key changes with their contents."""

    sounds: list[np.ndarray]
    key: str


def load_strokes(entry: str, held_out: bool) -> Strokes:
    """The strokes on one side of the split of a folder, or of a name in the manifest."""
    if not (clips := split_of(entry, "impacts")[held_out]):
        raise TvfError(f"{entry}: no impacts for {'validation' if held_out else 'training'}")
    return Strokes([read_stroke(clip.path) for clip in clips], key_of([clip.key() for clip in clips]))


def _decay(rng: np.random.Generator, length: int, shortest_s: float, longest_s: float) -> np.ndarray:
    """A sound comes from one of three places. Most are recorded strokes, played at another speed, which changes
    the apparent size of the thing that was struck. Some are a few decaying tones, as a cup or a plate rings.
    The rest are a moment of any recorded noise, made to die away.
    """
    samples = log_uniform(rng, shortest_s, longest_s) * SAMPLE_RATE
    return np.exp(-np.minimum(np.arange(length) / samples, 30), dtype=np.float32)


def _ringing(rng: np.random.Generator, length: int) -> np.ndarray:
    phase = 2 * np.pi * np.arange(length, dtype=np.float32) / SAMPLE_RATE
    lowest_hz, longest_s = log_uniform(rng, 100, 3_000), log_uniform(rng, 0.004, 0.1)
    sound = rng.standard_normal(length, np.float32) * _decay(rng, length, 0.0005, 0.004)
    for _ in range(rng.integers(2, 9)):
        tone = np.sin(phase * log_uniform(rng, lowest_hz, 10_000))
        sound += rng.random() * tone * _decay(rng, length, longest_s / 4, longest_s)
    return sound


def one_impact(strokes: Strokes, noise: Pool, rng: np.random.Generator) -> np.ndarray:
    """A short sound with a peak of 1.

    Half of the recorded strokes are also damped, which turns a drum into a tap. Some sounds then bounce: they
    strike again within 40 ms, as a key or a latch does.
    """
    length, kind = SAMPLE_RATE // 2, rng.random()
    if kind < 0.7:
        recorded = np.pad(strokes.sounds[rng.integers(len(strokes.sounds))], (0, 64))
        sound = soxr.resample(recorded, log_uniform(rng, 0.5, 2.5), 1.0, quality="QQ")[:length]
        sound = sound * (_decay(rng, len(sound), 0.003, 0.06) if rng.random() < 0.5 else 1)
    elif kind < 0.85:
        sound = _ringing(rng, length)
    else:
        sound = looped(noise, rng, length) * _decay(rng, length, 0.002, 0.08)
    for _ in range(rng.integers(1, 4) if rng.random() < 0.4 else 0):
        wait = int(log_uniform(rng, 0.002, 0.04) * SAMPLE_RATE)
        sound = rng.uniform(0.2, 1) * np.pad(sound, (0, wait)) + rng.random() * np.pad(sound, (wait, 0))
    return sound / (np.abs(sound).max() + 1e-10)


def scattered(
    sounds: list[np.ndarray], rng: np.random.Generator, length: int, per_second: float
) -> np.ndarray:
    """At least one of the sounds, at random moments and at levels up to 12 dB apart.

    `scattered` places sounds at random moments. The typing test uses it too.
    """
    audio = np.zeros(length, np.float32)
    for start in rng.integers(length, size=max(rng.poisson(per_second * length / SAMPLE_RATE), 1)):
        sound = sounds[rng.integers(len(sounds))][: length - start]
        audio[start : start + len(sound)] += 10 ** rng.uniform(-0.6, 0) * sound
    return audio


def impacts(strokes: Strokes, noise: Pool, rng: np.random.Generator, length: int) -> np.ndarray:
    """One to four kinds of impact, 1 to 20 times a second, sometimes in a room. The result has unit RMS."""
    sounds = [one_impact(strokes, noise, rng) for _ in range(rng.integers(1, 5))]
    audio = scattered(sounds, rng, length, log_uniform(rng, 1, 20))
    if rng.random() < 0.3:
        echo = rng.standard_normal(length, np.float32) * _decay(rng, length, 0.01, 0.1)
        echo *= 10 ** rng.uniform(-1, 0.2) / np.linalg.norm(echo)
        audio += fft.irfft(fft.rfft(audio) * fft.rfft(echo), length)
    audio = resonant(recoloured(audio, rng, -14, 10), rng, 15)
    return audio / rms(audio)
