"""Examples in which someone sings, someone types, or the sound starts abruptly.

A model does well only on what it has met. One that has heard nothing but talk takes a held note for a
machine, and one whose examples all begin in steady noise is lost when a microphone opens. This mixer adds
such events to a share of the examples.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soxr
from scipy import fft

from tvf.data.augment import coloured, log_uniform, looped, recoloured
from tvf.data.corpora import split_of
from tvf.data.mixing import Mixer
from tvf.data.pools import Pool, rms
from tvf.errors import TvfError
from tvf.files import key_of
from tvf.filters.bands import SAMPLE_RATE
from tvf.kernels.compiling import compiled
from tvf.media.reading import read_mono

# Examples that sound more like real rooms and real microphones. Chapter 10's mixer makes noise that is
# steadier, and speech that is cleaner, than any real room allows. This one varies both further. Chapter 22
# measures what that is worth.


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


# Sudden noise for training: knocks, clatter and taps, made from single recorded strokes. Our recorded noise
# is mostly steady, and a model that has heard little else takes anything sudden for speech. This module
# scatters short sounds over an example. It varies them widely, so that a model learns what impacts have in
# common and not the few recordings that we have.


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
