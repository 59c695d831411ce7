"""Examples that sound like real rooms, with the events that a model must learn to keep or to remove.

A model does well only on what it has met. Chapter 10's mixer makes noise that is steadier, and speech that is
cleaner, than any real room allows. A model that has heard nothing else takes a held note for a machine, a
knock for speech, and a distant voice for noise.

The order of the random draws defines the committed weights. An option that is off must draw nothing.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import soxr
from scipy import fft
from scipy.signal import fftconvolve

from tvf.data.augment import coloured, log_uniform, looped, recoloured, resonant, respeeded
from tvf.data.corpora import split_of
from tvf.data.mixing import SPEECH_DBFS, Mixer
from tvf.data.pools import Pool, rms
from tvf.errors import TvfError
from tvf.files import key_of
from tvf.filters.bands import SAMPLE_RATE
from tvf.media.reading import read_mono


def distant_voices(speech: Pool, rng: np.random.Generator, length: int) -> np.ndarray:
    """Three to nine talkers across a room, whose echo takes 0.15 to 1 s to fall by 60 dB."""
    voices = np.zeros(length, np.float32)
    for _ in range(rng.integers(3, 10)):
        voices += np.roll(looped(speech, rng, length), rng.integers(length)) * rng.uniform(0.3, 1)
    time_s = np.arange(SAMPLE_RATE // 3, dtype=np.float32) / SAMPLE_RATE
    echo = rng.standard_normal(len(time_s), np.float32) * 1e-3 ** (time_s / log_uniform(rng, 0.15, 1))
    return fft.irfft(fft.rfft(voices) * fft.rfft(echo, length), length)


def restless(rng: np.random.Generator, length: int) -> np.ndarray:
    """Coloured noise whose level jumps about, 1 to 16 times a second."""
    count = int(length / SAMPLE_RATE * log_uniform(rng, 1, 16)) + 2
    levels = 10 ** (rng.normal(0, rng.uniform(0, 4), count) / 20)
    steps = np.interp(np.linspace(0, count - 1, length // 64 + 1), np.arange(count), levels)
    return coloured(rng, length) * steps.astype(np.float32).repeat(64)[:length]


@dataclass(frozen=True)
class RoomMixer(Mixer):
    """A `Mixer` with the noise of rooms, and with a room tone in the clean speech.

    A real "clean" recording has a faint hum and hiss of its own, the *room tone*. A model that has never been
    asked to keep it gates every pause of a good recording.
    """

    rooms: bool = False  # resonances, distant voices, restless noise, and recordings at other speeds
    room_tone: bool = False  # in most targets, 22 to 45 dB below the speech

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
        shares = (0.4, 0.25, 0.35) if self.synthetic_noise else (1, 0, 0)
        for kind in rng.choice(3, rng.integers(1, 4), p=shares):
            if kind == 0:
                layer = respeeded(self.pools.noise, rng, self.length, 0.4, 1.6)
            elif kind == 1:
                layer = distant_voices(self.pools.speech, rng, self.length)
            else:
                layer = restless(rng, self.length)
            noise += resonant(layer, rng, 12) * (10 ** rng.uniform(-0.7, 0) / rms(layer))
        noise = recoloured(noise, rng, -6, 14)
        return noise / rms(noise)


def read_stroke(path: Path) -> np.ndarray:
    """At most one second of a recording, from the moment of the hit, with a peak of 1."""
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
    samples = log_uniform(rng, shortest_s, longest_s) * SAMPLE_RATE
    return np.exp(-np.minimum(np.arange(length) / samples, 30), dtype=np.float32)


def _ringing(rng: np.random.Generator, length: int) -> np.ndarray:
    """A few decaying tones, as a cup or a plate rings."""
    phase = 2 * np.pi * np.arange(length, dtype=np.float32) / SAMPLE_RATE
    lowest_hz = log_uniform(rng, 100, 3_000)
    longest_s = log_uniform(rng, 0.004, 0.1)
    sound = rng.standard_normal(length, np.float32) * _decay(rng, length, 0.0005, 0.004)
    for _ in range(rng.integers(2, 9)):
        tone = np.sin(phase * log_uniform(rng, lowest_hz, 10_000))
        sound += rng.random() * tone * _decay(rng, length, longest_s / 4, longest_s)
    return sound


def one_impact(strokes: Strokes, noise: Pool, rng: np.random.Generator) -> np.ndarray:
    """A short sound with a peak of 1: a recorded stroke, a ringing, or a moment of any recorded noise.

    Another speed changes the apparent size of what was struck, and damping turns a drum into a tap. Some
    sounds strike again within 40 ms, as a key or a latch does.
    """
    length = SAMPLE_RATE // 2
    kind = rng.random()
    if kind < 0.7:
        recorded = np.pad(strokes.sounds[rng.integers(len(strokes.sounds))], (0, 64))
        sound = soxr.resample(recorded, log_uniform(rng, 0.5, 2.5), 1.0, quality="QQ")[:length]
        if rng.random() < 0.5:
            sound = sound * _decay(rng, len(sound), 0.003, 0.06)
    elif kind < 0.85:
        sound = _ringing(rng, length)
    else:
        sound = looped(noise, rng, length) * _decay(rng, length, 0.002, 0.08)
    bounces = rng.integers(1, 4) if rng.random() < 0.4 else 0
    for _ in range(bounces):
        wait = int(log_uniform(rng, 0.002, 0.04) * SAMPLE_RATE)
        sound = rng.uniform(0.2, 1) * np.pad(sound, (0, wait)) + rng.random() * np.pad(sound, (wait, 0))
    return sound / (np.abs(sound).max() + 1e-10)


def scattered(
    sounds: list[np.ndarray], rng: np.random.Generator, length: int, per_second: float
) -> np.ndarray:
    """At least one of the sounds, at random moments and at levels up to 12 dB apart."""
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
    """Typing, ticking or tapping at unit RMS: 2 to 12 strokes a second, each a press and a softer release."""
    count = 1 + rng.poisson(log_uniform(rng, 2, 12) * length / SAMPLE_RATE)
    decay = log_uniform(rng, 0.001, 0.015) * SAMPLE_RATE
    burst = np.exp(-np.arange(int(7 * decay), dtype=np.float32) / np.float32(decay))
    envelope = np.zeros(length, np.float32)
    for press in rng.integers(length, size=count):
        release = press + int(rng.uniform(0.04, 0.12) * SAMPLE_RATE)
        size = 10 ** rng.uniform(-0.6, 0)
        for start, height in ((press, size), (release, size * rng.uniform(0, 0.7))):
            stretch = envelope[start : start + len(burst)]
            stretch += height * burst[: len(stretch)]
    strokes = resonant(recoloured(envelope * (rng.random(length, np.float32) - 0.5), rng, -6, 18), rng, 18)
    return strokes / rms(strokes)


def steady_tone(rng: np.random.Generator, length: int) -> np.ndarray:
    """The hum of the mains or a motor, or a whistle, at unit RMS. Unlike a note, it never moves."""
    if rng.random() < 0.6:
        freqs_hz = log_uniform(rng, 48, 125) * np.arange(1, rng.integers(3, 16))
    else:
        freqs_hz = np.array([log_uniform(rng, 400, 12_000)])
    time_s = np.arange(length) / SAMPLE_RATE
    tone = np.zeros(length, np.float32)
    for harmonic, freq_hz in enumerate(freqs_hz, 1):
        tone += rng.uniform(0.1, 1) / harmonic * np.sin(2 * np.pi * (freq_hz * time_s + rng.random()))
    return tone / rms(tone)


def long_pause(rng: np.random.Generator, length: int) -> tuple[np.ndarray, np.ndarray]:
    """A machine alone, and the same 30 dB down. Without these, whatever has no voice over it passes for music."""
    noise = resonant(coloured(rng, length), rng, 12)
    if rng.random() < 0.7:
        noise = steady_tone(rng, length) + noise * (10 ** (-rng.uniform(5, 60) / 20) / rms(noise))
    noise *= 10 ** ((SPEECH_DBFS - rng.uniform(5, 20)) / 20) / rms(noise)
    return noise, noise * 10 ** (-30 / 20)


def in_a_room(voice: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A voice as a microphone across a room hears it, at the same level, and the part of that to keep.

    The room's tail is coloured noise that falls by 60 dB in 0.15 to 1.2 s, and lies from 8 dB above the direct
    sound to 15 dB below. The part to keep has the same first 50 ms, and then decays within 0.3 s.
    """
    decay_s = log_uniform(rng, 0.15, 1.2)
    time_s = np.arange(int(decay_s * SAMPLE_RATE), dtype=np.float32) / SAMPLE_RATE
    response = recoloured(rng.standard_normal(len(time_s), np.float32), rng, 0, 9)
    response *= 1e-3 ** (time_s / decay_s) * (time_s > rng.uniform(0.001, 0.01))
    # Set by the voice that comes out, since a coloured tail passes more of a voice than of white noise.
    tail = fftconvolve(voice, response)[: len(voice)]
    gain = 10 ** (rng.uniform(-15, 8) / 20) * rms(voice) / rms(tail)
    hastening = 1e-3 ** ((time_s - 0.05).clip(0) * max(1 / 0.3 - 1 / decay_s, 0))
    heard = voice + gain * tail
    kept = voice + gain * fftconvolve(voice, response * hastening)[: len(voice)]
    return heard * (rms(voice) / rms(heard)), kept * (rms(voice) / rms(heard))


def opening(rng: np.random.Generator, length: int, wait: int) -> np.ndarray:
    """A gain (length,) that is 1 from sample `wait` on. Before that: zeros, a fade, or 10 to 60 dB less."""
    gain = np.ones(length, np.float32)
    starts = (0.0, np.linspace(0, 1, wait) ** rng.uniform(1, 3), 10 ** (-rng.uniform(10, 60) / 20))
    gain[:wait] = starts[rng.integers(len(starts))]
    return gain


def jumped(noisy: np.ndarray, clean: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The same example, with a start from silence or a jump in its noise.

    Sometimes the voice comes late, or the model would learn that whatever breaks a silence is speech.
    """
    noise = noisy - clean
    length = len(clean)
    if rng.random() < 0.4:
        delay = int(rng.uniform(0.1, 0.4) * length)
        clean = np.pad(clean[:-delay], (delay, 0))
    if rng.random() < 0.3:
        return clean + noise * opening(rng, length, int(rng.uniform(0.05, 0.5) * length)), clean
    gain = opening(rng, length, int(rng.uniform(0.005, 0.2) * length))
    return gain * (clean + noise), gain * clean


@dataclass(frozen=True)
class EventMixer(RoomMixer):
    """A `RoomMixer` with events in some of its examples."""

    songs: Pool | None = None
    singing_share: float = 0.0  # of examples whose voice comes from `songs`
    jump_share: float = 0.0  # that start from silence, or whose noise jumps
    click_share: float = 0.0  # whose noise is mostly clicks
    strokes: Strokes | None = None
    impact_share: float = 0.0  # whose noise has impacts, made from `strokes`
    tone_share: float = 0.0  # whose noise has a hum or a whistle
    echo_share: float = 0.0  # whose talker is across a room
    tunes: Pool | None = None
    music_share: float = 0.0  # that hold music from `tunes` in place of a voice, with little noise
    intro_share: float = 0.0  # in which a voice takes over from such music
    pause_share: float = 0.0  # that hold only a fan, a hum or a whistle, and no voice
    idle_share: float = 0.0  # that hold any noise alone, and whose target is silence

    def voice(self, rng: np.random.Generator) -> np.ndarray:
        """Speech, or singing at 0.7 to 1.4 times its speed."""
        if self.songs is None or rng.random() >= self.singing_share:
            return super().voice(rng)
        pause = int(max(rng.uniform(-0.25, 0.35), 0) * self.length)
        speed = log_uniform(rng, 0.7, 1.4)
        song = looped(self.songs, rng, int(self.length * speed) + 8)
        varied = recoloured(soxr.resample(song, speed, 1.0, quality="QQ"), rng, -8, 8)
        return np.pad(varied[: self.length - pause] * (rms(song) / rms(varied)), (pause, 0))

    def noise(self, rng: np.random.Generator) -> np.ndarray:
        """The room's noise, which may lie beneath impacts, clicks or a tone."""
        noise = super().noise(rng)
        if self.strokes and rng.random() < self.impact_share:
            bed = noise * 10 ** (-rng.uniform(-8, 55) / 20)
            noise = impacts(self.strokes, self.pools.noise, rng, self.length) + bed
        elif self.click_share and rng.random() < self.click_share:
            noise = clicks(rng, self.length) + noise * 10 ** (-rng.uniform(0, 40) / 20)
        elif self.tone_share and rng.random() < self.tone_share:
            noise = steady_tone(rng, self.length) + noise * 10 ** (-rng.uniform(0, 40) / 20)
        else:
            return noise
        return noise / rms(noise)

    def intro(self, music: np.ndarray, voice: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Music that fades out or plays on softly as a voice takes over, and a fan. A quarter are outros."""
        left_s = (rng.uniform(0.3, 0.85) * self.length - np.arange(self.length, dtype="f")) / SAMPLE_RATE
        left_s = left_s[::-1] if rng.random() < 0.25 else left_s
        bed = 10 ** (-rng.uniform(12, 30) / 20) if rng.random() < 0.3 else 0
        gain = (left_s / log_uniform(rng, 0.02, 1)).clip(bed, 1) * 10 ** (rng.uniform(-8, 6) / 20)
        voice = voice * ((rng.uniform(-0.2, 0.4) - left_s) / 0.02).clip(0, 1)
        fan = coloured(rng, self.length)
        fan *= 10 ** (-rng.uniform(12, 50) / 20) * rms(music) / rms(fan)
        if rng.random() < 0.4:  # noise in its place, or the model would keep whatever stops as a voice starts
            noise = replace(self, impact_share=0.4, click_share=0.3).noise(rng)
            return voice, fan + noise * gain * rms(music)
        return voice + music * gain, fan

    def example(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Noisy and clean audio, each (length,) in float32."""
        rng = np.random.default_rng([self.seed, number, 3])
        if rng.random() < self.pause_share:
            return long_pause(rng, self.length)
        if rng.random() < self.idle_share:
            noise = long_pause(rng, self.length)[0] if rng.random() < 0.4 else self.noise(rng)
            return noise * (10 ** (SPEECH_DBFS / 20) / rms(noise)), np.zeros_like(noise)
        noisy, clean = super().example(number)
        noise = noisy - clean
        rng = np.random.default_rng([self.seed, number, 2])
        if self.tunes and (draw := rng.random()) < self.music_share + self.intro_share:
            music = recoloured(respeeded(self.tunes, rng, self.length, 0.6, 1.5), rng, -8, 8)
            music = resonant(music, rng, 8) * (rms(clean) / rms(music))
            noise *= min(1, 10 ** (-rng.uniform(20, 60) / 20) * rms(music) / rms(noise))
            clean, more = (music, 0) if draw < self.music_share else self.intro(music, clean, rng)
            noisy = clean + noise + more
        elif rng.random() < self.echo_share:
            heard, clean = in_a_room(clean, rng)
            noisy = heard + noise
        rng = np.random.default_rng([self.seed, number, 1])
        return jumped(noisy, clean, rng) if rng.random() < self.jump_share else (noisy, clean)
