"""What the two ears of a head hear from each direction: as measured in a SOFA file, and in simulated rooms."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np
import soxr
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.signal import fftconvolve

from tvf.data.augment import log_uniform
from tvf.data.download import known_names, select, source_files, source_folder
from tvf.errors import PathError
from tvf.files import file_digest

RADIUS_S = 0.0875 / 343  # the time that sound takes to travel a head's radius


@dataclass(frozen=True, eq=False)
class Head:
    """Impulse responses from directions in the horizontal plane, with or without a room."""

    responses: np.ndarray  # (directions, 2, taps): the left ear, then the right
    azimuths: np.ndarray  # in degrees from the front, positive to the left
    key: str
    rate: float
    tail: np.ndarray | None = None  # (2, taps): a simulated room's echo, the same for every direction

    def towards(self, azimuth: float) -> np.ndarray:
        """(2, taps): the responses from the nearest direction that was measured."""
        return self.responses[np.cos(np.radians(self.azimuths - azimuth)).argmax()]

    def hears(self, sounds: np.ndarray, azimuths: Iterable[float]) -> np.ndarray:
        """Sounds (sources, samples) from these directions, at the ears: (2, samples)."""
        responses = np.array([self.towards(azimuth) for azimuth in azimuths])
        length = sounds.shape[1]
        taps = responses.shape[-1]
        size = fft.next_fast_len(8 * taps, real=True)
        # Overlap-save, with the sources summed before the inverse transform: mixing must keep up with training.
        blocks = sliding_window_view(np.pad(sounds, [(0, 0), (taps, size)]), size, axis=1)[:, :: size - taps]
        spectra = (fft.rfft(blocks)[:, None] * fft.rfft(responses, size)[:, :, None]).sum(axis=0)
        heard = fft.irfft(spectra, size)[..., taps:].reshape(2, -1)[:, :length]
        if self.tail is not None:
            heard += fftconvolve(sounds.sum(axis=0)[None], self.tail, axes=1)[:, :length]
        return heard


def ball(rate: float) -> Head:
    """A rigid sphere with an ear on each side, by the formulas of Brown and Duda. It needs no download."""
    azimuths = np.arange(-180, 180, 5.0)
    angles = np.arccos(np.sin(np.radians(azimuths))[:, None, None] * [[1], [-1]])  # from each ear
    delays_s = 0.002 + RADIUS_S * np.where(angles < np.pi / 2, -np.cos(angles), angles - np.pi / 2)
    s = 2j * np.pi * fft.rfftfreq(2 * int(0.004 * rate), 1 / rate)
    treble = 1.05 + 0.95 * np.cos(1.2 * angles)
    shadow = (2 + treble * s * RADIUS_S) / (2 + s * RADIUS_S)
    return Head(fft.irfft(shadow * np.exp(-s * delays_s)).astype(np.float32), azimuths, "sample", rate)


def read_head(entry: str, rate: float) -> Head:
    """A SOFA file, a name in the manifest, or "sample", at this rate. It starts 2 ms before the first arrival."""
    if entry == "sample":
        return ball(rate)
    path = Path(entry).expanduser()
    if entry in known_names():
        source = select([entry])[0]
        folder = source_folder(source)
        path = folder / source_files(source, folder)[0]
    try:
        with h5py.File(path) as sofa:
            azimuths, elevations, _ = sofa["SourcePosition"][:].T
            responses = sofa["Data.IR"][:][np.abs(elevations) < 1]
            own_rate = float(sofa["Data.SamplingRate"][0])
        responses = np.stack([soxr.resample(pair.T, own_rate, rate).T for pair in responses[:, [0, 1]]])
    except (OSError, KeyError, IndexError, ValueError) as error:
        raise PathError(path, f"not a SOFA file with two ears and level directions ({error})") from error
    peaks = np.abs(responses).max(axis=(0, 1))
    start = max(int(np.argmax(peaks > peaks.max() / 4) - 0.002 * rate), 0)
    azimuths = (azimuths[np.abs(elevations) < 1] + 180) % 360 - 180
    return Head(responses[..., start:].astype(np.float32), azimuths, file_digest(path), rate)


def levelled(head: Head) -> Head:
    """The same head, with a flat response to sound from all round, as a calibrated hearing aid has."""
    taps = head.responses.shape[-1]
    spectra = fft.rfft(head.responses, 4 * taps)
    power = np.square(np.abs(spectra)).mean(axis=(0, 1))
    flat = fft.irfft(spectra / np.sqrt(power + 1e-4 * power.max()))
    return replace(head, responses=np.roll(flat, taps // 2, axis=-1)[..., : 2 * taps])


def in_some_room(head: Head, rng: np.random.Generator) -> Head:
    """The head in a room whose echo is decaying noise from twelve directions.

    The echo falls by 60 dB in 0.15 to 0.9 s, and lies from 3 dB above a sound from the front to 18 dB below.
    """
    decay_s = log_uniform(rng, 0.15, 0.9)
    time_s = np.arange(int(0.7 * decay_s * head.rate), dtype=np.float32) / head.rate
    noises = rng.standard_normal((12, len(time_s)), np.float32) * 1e-3 ** (time_s / decay_s)
    tail = head.hears(noises * (time_s > rng.uniform(0.001, 0.01)), rng.choice(head.azimuths, 12))
    size = 10 ** (rng.uniform(-18, 3) / 20) * np.linalg.norm(head.towards(0))
    return replace(head, tail=tail * (size / np.linalg.norm(tail)))
