"""The noises of the embedded sample, made from random numbers and sine waves."""

import numpy as np
from scipy.signal import butter, sosfilt

from tvf.data.pools import rms
from tvf.filters.bands import SAMPLE_RATE

NOISES = ("traffic", "fan", "rain", "wind", "hum", "clatter", "engine", "hiss")


class _Ingredients:
    """Random signals of one length, drawn in turn from one generator.

    Four ingredients are enough: a *band* of noise, a slow *swell* in level, the harmonic *tones* of a motor,
    and *taps* that come at random and die away.
    """

    def __init__(self, seconds: float, rng: np.random.Generator) -> None:
        self.seconds = seconds
        self.rng = rng
        self.t = np.arange(int(seconds * SAMPLE_RATE)) / SAMPLE_RATE

    def band(self, low_hz: float, high_hz: float) -> np.ndarray:
        sos = butter(1, (low_hz, high_hz), "bandpass", fs=SAMPLE_RATE, output="sos")
        x = sosfilt(sos, self.rng.normal(size=len(self.t)))
        return x / rms(x)

    def swell(self, per_second: float) -> np.ndarray:
        knots = np.arange(0, self.seconds + 1, 1 / per_second)
        return np.interp(self.t, knots, self.rng.uniform(0.3, 1, len(knots)))

    def tones(self, base_hz: float) -> np.ndarray:
        harmonics = [np.sin(2 * np.pi * (n * base_hz * self.t + self.rng.random())) / n for n in range(1, 9)]
        return np.sum(harmonics, axis=0)

    def taps(self, per_second: float, decay: float) -> np.ndarray:
        return sosfilt([[1, 0, 0, 1, -decay, 0]], self.rng.random(len(self.t)) < per_second / SAMPLE_RATE)


def synthesised_noise(kind: str, seconds: float, seed: int) -> np.ndarray:
    """One of `NOISES` at unit RMS. A kind and a seed always give the same noise."""
    make = _Ingredients(seconds, np.random.default_rng([seed, NOISES.index(kind)]))
    band, swell, tones, taps, t = make.band, make.swell, make.tones, make.taps, make.t
    noise = {
        "traffic": lambda: band(20, 120) + 0.7 * swell(0.8) * band(200, 1_200),
        "fan": lambda: band(80, 900) + 0.3 * tones(117),
        "rain": lambda: band(900, 7_000) * (0.6 + taps(60, 0.99)),
        "wind": lambda: swell(1.5) ** 2 * band(30, 400),
        "hum": lambda: tones(50) + 0.15 * band(100, 4_000),
        "clatter": lambda: 3 * taps(3, 0.9993) * band(1_200, 3_500) + 0.5 * band(60, 700),
        "engine": lambda: tones(31) + band(40, 300) * (1 + 0.4 * np.sin(2 * np.pi * 15 * t)),
        "hiss": lambda: band(300, 14_000),
    }[kind]()
    return noise / rms(noise)
