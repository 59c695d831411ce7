"""Examples that sound more like real rooms and real microphones.

Chapter 10's mixer makes noise that is steadier, and speech that is cleaner, than any real room allows. This
one varies both further. Chapter 22 measures what that is worth.
"""

from dataclasses import dataclass

import numpy as np
import soxr
from scipy import fft

from tvf.data.mixing import Mixer, coloured, log_uniform, looped, recoloured
from tvf.data.pools import Pool, rms
from tvf.filters.bands import SAMPLE_RATE
from tvf.kernels.compiling import compiled


@compiled
def _three_bells(audio: np.ndarray, g: np.ndarray, a: np.ndarray, m: np.ndarray) -> np.ndarray:
    """Rooms and microphones ring at some frequencies and swallow others. Three of chapter 20's sections, tuned
    at random, stand in for that.
    """
    output, s1, s2 = np.empty_like(audio), np.zeros(3), np.zeros(3)
    for t in range(len(audio)):
        x = audio[t] + 1e-20 * (t % 3)  # never quite still, so never subnormal
        for k in range(3):
            v = a[k] * (s1[k] + g[k] * (x - s2[k]))
            s1[k], s2[k] = 2 * v - s1[k], s2[k] + 2 * g[k] * v
            x += m[k] * v
        output[t] = x
    return output


def resonant(audio: np.ndarray, rng: np.random.Generator, most_db: float) -> np.ndarray:
    """Three peaks or dips at random frequencies, leaving the RMS level as it was."""
    g = np.tan(np.pi * np.array([log_uniform(rng, 60, 10_000) for _ in range(3)]) / SAMPLE_RATE)
    amplitude, q = 10 ** (rng.uniform(-most_db, most_db, 3) / 40), 2 ** rng.uniform(-1, 1, 3)
    output = _three_bells(audio, g, 1 / (1 + g * (g + 1 / (q * amplitude))), (amplitude - 1 / amplitude) / q)
    return output * (rms(audio) / rms(output))


def distant_voices(speech: Pool, rng: np.random.Generator, length: int) -> np.ndarray:
    """Three to nine talkers across a room, whose echo takes 0.15 to 1 s to fall by 60 dB.

    The hardest noise is other people. Across a room their words are smeared by its echo, which is one way to
    tell them from the talker nearby.
    """
    voices = np.zeros(length, np.float32)
    for _ in range(rng.integers(3, 10)):
        voices += np.roll(looped(speech, rng, length), rng.integers(length)) * rng.uniform(0.3, 1)
    time_s = np.arange(SAMPLE_RATE // 3, dtype=np.float32) / SAMPLE_RATE
    echo = rng.standard_normal(len(time_s), np.float32) * 1e-3 ** (time_s / log_uniform(rng, 0.15, 1))
    return fft.irfft(fft.rfft(voices) * fft.rfft(echo, length), length)


def restless(rng: np.random.Generator, length: int) -> np.ndarray:
    """Coloured noise whose level jumps about, 1 to 16 times a second.

    Few noises hold still, and few of our recordings are long. Two more sources vary the level and the pitch
    of what we have.
    """
    count = int(length / SAMPLE_RATE * log_uniform(rng, 1, 16)) + 2
    levels = 10 ** (rng.normal(0, rng.uniform(0, 4), count) / 20)
    steps = np.interp(np.linspace(0, count - 1, length // 64 + 1), np.arange(count), levels)
    return coloured(rng, length) * steps.astype(np.float32).repeat(64)[:length]


def respeeded(noise: Pool, rng: np.random.Generator, length: int) -> np.ndarray:
    """A recording at 0.4 to 1.6 times its speed."""
    speed = log_uniform(rng, 0.4, 1.6)
    return soxr.resample(looped(noise, rng, int(length * speed) + 8), speed, 1.0, quality="QQ")[:length]


@dataclass(frozen=True)
class RoomMixer(Mixer):
    """A `Mixer` with two more options. With both off it draws the very same examples.

    A real "clean" recording has a faint hum and hiss of its own, the *room tone*. A model that has never been
    asked to keep it gates every pause of a good recording. So most targets get a room tone, 22 to 45 dB below
    the speech.
    """

    rooms: bool = False  # resonances, distant voices, restless noise, and recordings at other speeds
    room_tone: bool = False  # faint steady noise that counts as part of the clean speech

    def voice(self, rng: np.random.Generator) -> np.ndarray:
        """The voice before it meets the room."""
        return super().speech(rng)

    def speech(self, rng: np.random.Generator) -> np.ndarray:
        """What the model should keep."""
        clean = resonant(self.voice(rng), rng, 8) if self.rooms else self.voice(rng)
        if self.room_tone and rng.random() < 0.7:
            tone = coloured(rng, self.length)
            clean += tone * (10 ** (-rng.uniform(22, 45) / 20) / rms(tone))
        return clean

    def noise(self, rng: np.random.Generator) -> np.ndarray:
        """What the model should remove, at unit RMS."""
        if not self.rooms:
            return super().noise(rng)
        noise = np.zeros(self.length, np.float32)
        for kind in rng.choice(
            3, rng.integers(1, 4), p=(0.4, 0.25, 0.35) if self.synthetic_noise else (1, 0, 0)
        ):
            if kind == 0:
                layer = respeeded(self.pools.noise, rng, self.length)
            else:
                layer = (
                    distant_voices(self.pools.speech, rng, self.length)
                    if kind == 1
                    else restless(rng, self.length)
                )
            noise += resonant(layer, rng, 12) * (10 ** rng.uniform(-0.7, 0) / rms(layer))
        noise = recoloured(noise, rng, -6, 14)
        return noise / rms(noise)
