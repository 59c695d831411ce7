"""Versions of a clip that differ in nothing but what the denoisers did.

Listeners switch between versions while they play. A jump in time, or a difference in loudness, would be heard
at once and rated in place of the denoising.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyloudnorm
import soxr
from clarity.utils.audiogram import Audiogram
from scipy import signal

from tvf.data.pools import rms
from tvf.data.testsets import SLACK, Item
from tvf.errors import TvfError, naming
from tvf.evaluation.delay import find_delay
from tvf.evaluation.metrics import check_pair
from tvf.evaluation.systems import System
from tvf.filters.bands import SAMPLE_RATE
from tvf.hearing.protocols import AUDIOMETRIC_HZ, amplified
from tvf.listening.key import ANCHOR, REFERENCE
from tvf.media.reading import read_mono

LONGEST_S = 10  # webMUSHRA refuses more than 12
LOUDNESS_LUFS = -23.0  # of the two channels together
PEAK_DBTP = -1.0
FADE = SAMPLE_RATE // 100


def anchor(clean: np.ndarray) -> np.ndarray:
    """The clean speech, flat to 3.5 kHz and about 60 dB down from 4 kHz.

    The anchor is a version that everyone should find poor, so that the scale means the same from test to
    test. MUSHRA's is the reference through a low-pass filter at 3.5 kHz. Ours is a linear-phase filter, with
    its delay removed.
    """
    taps = signal.firwin(351, 3_750, width=500, fs=SAMPLE_RATE)
    return signal.oaconvolve(clean, taps, "same")


@dataclass(frozen=True, eq=False)
class Version:
    """A clip as one system leaves it: mono, at 48 kHz, and in time with the reference.

    Each output's delay is found and removed. A late output may have lost its end, so all versions are cut to
    the time that every one of them covers.
    """

    audio: np.ndarray
    delay: int = 0  # the samples by which it was late


def _delayed_output(system: System, item: Item, clean: np.ndarray, noisy: np.ndarray) -> Version:
    if system.outputs is None:
        output = system.output(item, clean, noisy)
    else:  # read whole, since its length may include a delay
        output = read_mono(system.outputs[item.snr_db, item.name])
    heard = min(len(clean), len(output), LONGEST_S * SAMPLE_RATE)
    check_pair(clean[:heard], output[:heard])
    if (delay := find_delay(clean[:heard], output[: 2 * LONGEST_S * SAMPLE_RATE])) is None:
        warnings.warn(
            f"{item.name} from {system.name}: its delay cannot be found, so it is left as it is", stacklevel=2
        )
    if abs(len(output) - len(clean)) > abs(delay or 0) + SLACK:
        raise TvfError(
            f"the lengths differ: {len(clean) / SAMPLE_RATE:.2f} s and {len(output) / SAMPLE_RATE:.2f} s"
        )
    return Version(output, delay or 0)


def versions_of(item: Item, systems: Sequence[System]) -> dict[str, Version]:
    """The reference, each system's output and the anchor, all of one length."""
    clean, noisy = item.read()
    found = {REFERENCE: Version(clean)}
    for system in systems:
        with naming(f"{item.name} from {system.name}"):
            found[system.name] = _delayed_output(system, item, clean, noisy)
    found[ANCHOR] = Version(anchor(clean))
    start = max(-version.delay for version in found.values())
    stop = min(len(version.audio) - version.delay for version in found.values())
    if stop - start > LONGEST_S * SAMPLE_RATE:
        warnings.warn(f"clips of over {LONGEST_S} s are cut to their first {LONGEST_S} s", stacklevel=2)
        stop = start + LONGEST_S * SAMPLE_RATE
    for name, version in found.items():
        found[name] = Version(
            version.audio[start + version.delay : stop + version.delay].astype(np.float32), version.delay
        )
        with naming(f"{item.name} from {name}"):
            check_pair(found[REFERENCE].audio, found[name].audio)
    return found


def loudness_lufs(stereo: np.ndarray) -> float:
    """The integrated loudness of (samples, 2) at 48 kHz.

    pyloudnorm measures loudness as ITU-R BS.1770 defines it. The loudness is matched before any hearing-aid
    gain, so that the gain is the same for every stimulus. Every stimulus has two channels, so that each ear
    can have its own gain.
    """
    return float(pyloudnorm.Meter(SAMPLE_RATE).integrated_loudness(stereo))


def presented(audio: np.ndarray, ears: Sequence[Audiogram] = ()) -> np.ndarray:
    """Mono audio as (samples, 2) at the set loudness, then through the NAL-R gain of the left and the right ear."""
    ramp = np.minimum(np.arange(len(audio)) / FADE, 1)
    level = audio * ramp * ramp[::-1] / rms(audio)  # far above the meter's absolute gate
    level = level * 10 ** ((LOUDNESS_LUFS - loudness_lufs(np.column_stack([level, level]))) / 20)
    channels = [level, level]
    for channel, audiogram in enumerate(ears):
        longer = amplified(level, audiogram.resample(AUDIOMETRIC_HZ))
        channels[channel] = longer[(len(longer) - len(level)) // 2 :][: len(level)]
    return np.column_stack(channels)


def true_peak_db(stereo: np.ndarray) -> float:
    """The highest peak, on or between the samples, in dB relative to full scale.

    A browser resamples the stimuli to the sound card's rate, which can bring out peaks that lay between the
    samples. So the limit applies to the *true peak*, found at four times the rate.
    """
    between = soxr.resample(stereo, SAMPLE_RATE, 4 * SAMPLE_RATE)
    return float(20 * np.log10(max(np.abs(stereo).max(), np.abs(between).max())))
