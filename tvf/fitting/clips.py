"""Noisy speech to search on, and other noisy speech to check the result with.

A search always finds something that suits its own clips. So the speech is dealt into two heaps, each noise is
cut in two, and the search never hears the second heap or the second halves.
"""

from itertools import chain, zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soxr

from tvf.data.corpora import TEST_SPEAKERS
from tvf.data.folders import folder_clips
from tvf.data.mixing import SPEECH_DBFS, at_snr
from tvf.data.pools import rms, without_silence
from tvf.data.sample import SAMPLE
from tvf.errors import PathError, naming
from tvf.filters.bands import SAMPLE_RATE
from tvf.media.reading import open_audio
from tvf.runtime.buffering import repaired

FIT_SNRS_DB = (-5.0, 0.0, 5.0)  # in less noise, HASPI is near 1 whatever a denoiser does
SHORTEST_S = 1  # of a clip
LONGEST_S = 4
OPENING_S = 120  # how much of a recording is read


class Pair(NamedTuple):
    """One clip at 48 kHz, without and with its noise."""

    clean: np.ndarray
    noisy: np.ndarray


class Clips(NamedTuple):
    """Two sets of clips that share no speech and no stretch of noise."""

    search: list[Pair]
    check: list[Pair]


class SyntheticClips(Clips):
    """Clips whose speech or noise is the embedded sample."""


def _some_files(folder: Path, count: int, rng: np.random.Generator) -> list[Path]:
    """A folder may hold a whole corpus or one long lecture. Either way we read only a little of it."""
    paths = [clip.path for clip in folder_clips(folder)]
    if leaked := [path for path in paths if path.stem.split("_")[0] in TEST_SPEAKERS]:
        raise PathError(leaked[0], "belongs to a Valentini test speaker, and is never fitted on")
    return [paths[index] for index in rng.permutation(len(paths))[:count]]


def _opening(path: Path) -> np.ndarray:
    """The start of a recording's loudest channel, at 48 kHz."""
    with naming(path), open_audio(path, repeatable=True) as recording:
        blocks = [np.empty((0, recording.channels))]
        room = OPENING_S * recording.rate
        for block in recording.blocks:
            blocks.append(repaired(block[:room]))
            if (room := room - len(block)) <= 0:
                break
    audio = max(np.concatenate(blocks).T, key=rms).astype(np.float32)
    return audio if recording.rate == SAMPLE_RATE else soxr.resample(audio, recording.rate, SAMPLE_RATE)


def _speech_pieces(audio: np.ndarray, count: int) -> list[np.ndarray]:
    """Up to `count` equal pieces at the usual level of speech. Pauses and scraps are left out."""
    pieces = np.array_split(audio, len(audio) // (LONGEST_S * SAMPLE_RATE) + 1)
    spoken = [one for one in pieces if len(one) >= SHORTEST_S * SAMPLE_RATE and one.std() > rms(audio) / 4]
    return [piece * (10 ** (SPEECH_DBFS / 20) / rms(piece)) for piece in spoken[:count]]


def _mixed(
    speech: list[np.ndarray], noises: list[np.ndarray], count: int, rng: np.random.Generator
) -> list[Pair]:
    """Speech and noise in turn. A noise that comes round again does so at another ratio."""
    pairs = []
    for number in range(count):
        clean = speech[number % len(speech)]
        turn, index = divmod(number, len(noises))
        noise = np.resize(np.roll(noises[index], rng.integers(len(noises[index]))), len(clean))
        pairs.append(Pair(clean, at_snr(clean, noise, FIT_SNRS_DB[(index + turn) % len(FIT_SNRS_DB)])))
    return pairs


def fitting_clips(speech: Path | None = None, noise: Path | None = None, count: int = 12) -> Clips:
    """`count` seeded mixtures on each side, from two folders or from the embedded sample."""
    kind = Clips if speech and noise else SyntheticClips
    speech = speech or SAMPLE / "speech"
    noise = noise or SAMPLE / "noise"
    rng = np.random.default_rng(0)
    by_file = [_speech_pieces(_opening(path), 2 * count) for path in _some_files(speech, 4 * count, rng)]
    pieces = [piece for piece in chain(*zip_longest(*by_file)) if piece is not None]
    if len(pieces) < 2:
        raise PathError(speech, f"needs two recordings of at least {SHORTEST_S} s, or one over {LONGEST_S} s")
    noises = [without_silence(_opening(path)) for path in _some_files(noise, count, rng)]
    halves = [np.array_split(audio, 2) for audio in noises if len(audio) >= SHORTEST_S * SAMPLE_RATE]
    if not halves:
        raise PathError(noise, f"needs a recording with {SHORTEST_S} s or more of noise")
    return kind(*(_mixed(pieces[side::2], [both[side] for both in halves], count, rng) for side in (0, 1)))
