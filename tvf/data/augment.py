"""Ways to vary speech and noise, and noises made from nothing.

Chapter 10 says why, and lets you hear them. Each function draws from the generator that it is given, and from
nothing else. The order of those draws decides every training example, so a change to it changes every run.
"""

import numpy as np
import soxr
from scipy import fft

from tvf.data.corpora import Pools
from tvf.data.pools import Pool, rms
from tvf.filters.bands import SAMPLE_RATE
from tvf.kernels.compiling import compiled


def looped(pool: Pool, rng: np.random.Generator, length: int) -> np.ndarray:
    """Exactly `length` samples of one clip, repeated if it is short."""
    piece = pool.draw(rng, length)
    return piece if len(piece) == length else np.resize(piece, length)


def respeeded(
    pool: Pool, rng: np.random.Generator, length: int, slowest: float, fastest: float
) -> np.ndarray:
    """The same, played at a random multiple of its speed."""
    speed = log_uniform(rng, slowest, fastest)
    return soxr.resample(looped(pool, rng, int(length * speed) + 8), speed, 1.0, quality="QQ")[:length]


def babble(speech: Pool, rng: np.random.Generator, length: int) -> np.ndarray:
    """Five to twelve people talking at once."""
    total = np.zeros(length, np.float32)
    for _ in range(rng.integers(5, 13)):
        voice = looped(speech, rng, length)
        cut = rng.integers(1, length)
        total[:cut] += voice[-cut:]
        total[cut:] += voice[:-cut]
    return total


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """A random number whose logarithm is uniform."""
    return low * (high / low) ** rng.random()


def _tilt(
    rng: np.random.Generator, low_hz: float, high_hz: float, gain_db: float
) -> tuple[float, float, float]:
    """A first-order shelf at a random frequency: `gain_db` at 0 Hz and 0 dB at the top."""
    corner = np.tan(np.pi * log_uniform(rng, low_hz, high_hz) / SAMPLE_RATE)
    zero = corner * 10 ** (gain_db / 40)
    pole = corner / 10 ** (gain_db / 40)
    return (1 + zero) / (1 + pole), (zero - 1) / (1 + pole), (pole - 1) / (1 + pole)


@compiled
def _tilted(
    audio: np.ndarray, first: tuple[float, float, float], second: tuple[float, float, float]
) -> np.ndarray:
    """Two shelves (b0, b1, a1) in series, in one pass: mixing must keep up with the fused kernel."""
    output = np.empty_like(audio)
    x1 = w1 = y1 = 0.0
    for t in range(len(audio)):
        x0 = audio[t] + 1e-20  # never quite silent, so never subnormal
        w0 = first[0] * x0 + first[1] * x1 - first[2] * w1
        y1 = second[0] * w0 + second[1] * w1 - second[2] * y1
        output[t] = y1
        x1, w1 = x0, w0
    return output


def recoloured(audio: np.ndarray, rng: np.random.Generator, low_db: float, high_db: float) -> np.ndarray:
    """Tilt the bass and the treble at random. Positive gains darken the sound."""
    bass_db, treble_db = rng.uniform(low_db, high_db, 2)
    return _tilted(audio, _tilt(rng, 80, 600, bass_db), _tilt(rng, 800, 6_000, treble_db))


@compiled
def _three_bells(audio: np.ndarray, g: np.ndarray, a: np.ndarray, m: np.ndarray) -> np.ndarray:
    """Three state-variable sections of chapter 20, in series."""
    output = np.empty_like(audio)
    s1, s2 = np.zeros(3), np.zeros(3)
    for t in range(len(audio)):
        x = audio[t] + 1e-20 * (t % 3)  # never quite still, so never subnormal
        for k in range(3):
            v = a[k] * (s1[k] + g[k] * (x - s2[k]))
            s1[k], s2[k] = 2 * v - s1[k], s2[k] + 2 * g[k] * v
            x += m[k] * v
        output[t] = x
    return output


def resonant(audio: np.ndarray, rng: np.random.Generator, most_db: float) -> np.ndarray:
    """Three peaks or dips at random frequencies, as a room or a microphone has. The RMS level stays."""
    g = np.tan(np.pi * np.array([log_uniform(rng, 60, 10_000) for _ in range(3)]) / SAMPLE_RATE)
    amplitude = 10 ** (rng.uniform(-most_db, most_db, 3) / 40)
    q = 2 ** rng.uniform(-1, 1, 3)
    output = _three_bells(audio, g, 1 / (1 + g * (g + 1 / (q * amplitude))), (amplitude - 1 / amplitude) / q)
    return output * (rms(audio) / rms(output))


def coloured(rng: np.random.Generator, length: int) -> np.ndarray:
    """Anything from hiss to the rumble of an engine, with a slowly drifting level."""
    shelves = _tilt(rng, 40, 400, rng.uniform(0, 35)), _tilt(rng, 200, 4_000, rng.uniform(0, 45))
    noise = _tilted(rng.random(length, np.float32) - 0.5, *shelves)
    drift = 10 ** (rng.normal(0, rng.uniform(0, 3), 6) / 20)
    steps = np.interp(np.linspace(0, 5, length // 64 + 1), np.arange(6), drift).astype(np.float32)
    return noise * steps.repeat(64)[:length]


def band_limited(audio: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Audio (..., samples) as a telephone, a codec or a lower sample rate would leave it."""
    size = fft.next_fast_len(audio.shape[-1], real=True)
    top = int(rng.choice((4, 8, 11, 16, 20, 22)) * 1_000 * rng.uniform(0.9, 1) * size / SAMPLE_RATE)
    return fft.irfft(fft.rfft(audio, size)[..., :top], size)[..., : audio.shape[-1]]


def varied_speech(pool: Pool, rng: np.random.Generator, length: int, augment: bool) -> np.ndarray:
    """Speech of about unit RMS, often after a pause. `augment` varies its speed and colour."""
    pause = int(max(rng.uniform(-0.15, 0.35), 0) * length)
    speed = log_uniform(rng, 0.82, 1.18) if augment else 1.0
    voice = pool.draw(rng, int((length - pause) * speed))
    if augment:
        varied = recoloured(soxr.resample(voice, speed, 1.0, quality="QQ"), rng, -8, 8)
        voice = varied * (rms(voice) / rms(varied))
    clean = np.zeros(length, np.float32)
    voice = voice[: length - pause]
    clean[pause : pause + len(voice)] = voice
    return clean


def layered_noise(
    pools: Pools, rng: np.random.Generator, length: int, augment: bool, synthetic: bool
) -> np.ndarray:
    """Noise of unit RMS, from layers that are each a recording or, if `synthetic`, babble or coloured noise."""
    layers = rng.integers(1, 4) if augment else 1
    noise = np.zeros(length, np.float32)
    for kind in rng.choice(3, size=layers, p=(0.5, 0.04, 0.46) if synthetic else (1, 0, 0)):
        if kind == 0:
            layer = looped(pools.noise, rng, length)
        else:
            layer = babble(pools.speech, rng, length) if kind == 1 else coloured(rng, length)
        noise += layer * (10 ** rng.uniform(-0.7, 0) / rms(layer))
    if augment:
        noise = recoloured(noise, rng, -6, 14)
    return noise / rms(noise)
