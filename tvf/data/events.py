"""Examples in which someone sings, someone types, or the sound starts abruptly.

A model does well only on what it has met. One that has heard nothing but talk takes a held note for a
machine, and one whose examples all begin in steady noise is lost when a microphone opens. This mixer adds
such events to a share of the examples.
"""

from dataclasses import dataclass

import numpy as np
import soxr

from tvf.data.impacts import Strokes, impacts
from tvf.data.mixing import log_uniform, looped, recoloured
from tvf.data.pools import Pool, rms
from tvf.data.rooms import RoomMixer, resonant
from tvf.filters.bands import SAMPLE_RATE


def clicks(rng: np.random.Generator, length: int) -> np.ndarray:
    """Typing, ticking or tapping at unit RMS: 2 to 12 strokes a second, each a press and a release.

    A key makes a burst of noise that dies within milliseconds, and a softer one as it comes back up. All keys
    of one keyboard ring at the same frequencies.
    """
    count = 1 + rng.poisson(log_uniform(rng, 2, 12) * length / SAMPLE_RATE)
    decay, envelope = log_uniform(rng, 0.001, 0.015) * SAMPLE_RATE, np.zeros(length, np.float32)
    burst = np.exp(-np.arange(int(7 * decay), dtype=np.float32) / np.float32(decay))
    for press in rng.integers(length, size=count):
        release, size = press + int(rng.uniform(0.04, 0.12) * SAMPLE_RATE), 10 ** rng.uniform(-0.6, 0)
        for start, height in ((press, size), (release, size * rng.uniform(0, 0.7))):
            stretch = envelope[start : start + len(burst)]
            stretch += height * burst[: len(stretch)]
    strokes = resonant(recoloured(envelope * (rng.random(length, np.float32) - 0.5), rng, -6, 18), rng, 18)
    return strokes / rms(strokes)


def opening(rng: np.random.Generator, length: int, wait: int) -> np.ndarray:
    """A gain (length,) that is 1 from sample `wait` on. Before that: zeros, a fade, or 10 to 60 dB less.

    Codecs begin with zeros, editors fade in, and a door opens on a street. Each is a gain that starts low and
    ends at one.
    """
    gain = np.ones(length, np.float32)
    starts = (0.0, np.linspace(0, 1, wait) ** rng.uniform(1, 3), 10 ** (-rng.uniform(10, 60) / 20))
    gain[:wait] = starts[rng.integers(len(starts))]
    return gain


def jumped(noisy: np.ndarray, clean: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The same example, with a start from silence or a jump in its noise.

    Either the whole sound opens like that, or the noise alone does. In some of these examples the voice comes
    late, or the model would learn that whatever breaks a silence is speech.
    """
    noise, length = noisy - clean, len(clean)
    if rng.random() < 0.4:
        delay = int(rng.uniform(0.1, 0.4) * length)
        clean = np.pad(clean[:-delay], (delay, 0))
    if rng.random() < 0.3:
        return clean + noise * opening(rng, length, int(rng.uniform(0.05, 0.5) * length)), clean
    gain = opening(rng, length, int(rng.uniform(0.005, 0.2) * length))
    return gain * (clean + noise), gain * clean


@dataclass(frozen=True)
class EventMixer(RoomMixer):
    """A `RoomMixer` with events in some of its examples. With every share at zero it draws the very same ones."""

    songs: Pool | None = None
    singing_share: float = 0.0  # of examples whose voice comes from `songs`
    jump_share: float = 0.0  # that start from silence, or whose noise jumps
    click_share: float = 0.0  # whose noise is mostly clicks
    strokes: Strokes | None = None
    impact_share: float = 0.0  # whose noise has impacts, made from `strokes`

    def voice(self, rng: np.random.Generator) -> np.ndarray:
        """Speech, or singing at 0.7 to 1.4 times its speed."""
        if self.songs is None or rng.random() >= self.singing_share:
            return super().voice(rng)
        pause, speed = int(max(rng.uniform(-0.25, 0.35), 0) * self.length), log_uniform(rng, 0.7, 1.4)
        song = looped(self.songs, rng, int(self.length * speed) + 8)
        varied = recoloured(soxr.resample(song, speed, 1.0, quality="QQ"), rng, -8, 8)
        return np.pad(varied[: self.length - pause] * (rms(song) / rms(varied)), (pause, 0))

    def noise(self, rng: np.random.Generator) -> np.ndarray:
        """The room's noise, which may lie beneath impacts or clicks."""
        noise = super().noise(rng)
        if self.strokes and rng.random() < self.impact_share:
            bed = noise * 10 ** (-rng.uniform(-8, 55) / 20)
            noise = impacts(self.strokes, self.pools.noise, rng, self.length) + bed
            return noise / rms(noise)
        if not self.click_share or rng.random() >= self.click_share:
            return noise
        noise = clicks(rng, self.length) + noise * 10 ** (-rng.uniform(0, 40) / 20)
        return noise / rms(noise)

    def example(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Noisy and clean audio, each (length,) in float32."""
        rng, pair = np.random.default_rng([self.seed, number, 1]), super().example(number)
        return jumped(*pair, rng) if rng.random() < self.jump_share else pair
