"""Speech through a wandering resonance, and the distance by which its repair is marked."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from tvf.data.sample import SAMPLE
from tvf.filters.backends import filter_cascade
from tvf.filters.bands import FRAME, SAMPLE_RATE
from tvf.filters.rbj import peaking
from tvf.media.reading import audio_files, read_mono
from tvf.models.paper import frame_power

FRAMES = 128  # in a clip, which makes about 1.4 s
BANDS_HZ = np.geomspace(200, 9_000, 32)
SILENCE = 0.005  # the amplitude below which the ends of a sentence are trimmed


@cache
def _sentences(held_out: bool) -> list[np.ndarray]:
    """The six test sentences of the embedded sample are kept for marking, and the other 42 are for training."""
    sentences = []
    for path in audio_files(SAMPLE / ("test/clean" if held_out else "speech")):
        clip = read_mono(path)
        loud = np.flatnonzero(abs(clip) > SILENCE)
        sentences.append(clip[loud[0] : loud[-1]])
    return sentences


def _original(sentence: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A faint hiss stands for the room, and the level varies, so that loudness alone gives nothing away."""
    start = rng.integers(len(sentence) - FRAMES * FRAME)
    hiss = 0.05 * sentence.std() * rng.standard_normal(FRAMES * FRAME, dtype=np.float32)
    return (sentence[start : start + FRAMES * FRAME] + hiss) * 10 ** (rng.uniform(-6, 6) / 20)


def _resonance(rng: np.random.Generator) -> Tensor:
    """One peaking section for each frame: (frames, 6). It glides by up to an octave in each half of the clip."""
    lowest, highest = np.log2([300, 6_000])
    knots = np.cumsum([rng.uniform(lowest, highest), *rng.uniform(-1, 1, 2)]).clip(lowest, highest)
    freq_hz = 2 ** np.interp(np.linspace(0, 2, FRAMES), [0, 1, 2], knots)
    gain_db, q = torch.tensor(rng.uniform([12, 1], [20, 3]))
    return peaking(gain_db, torch.tensor(freq_hz), q)


def examples(count: int, seed: int, held_out: bool = False) -> tuple[Tensor, Tensor]:
    """Coloured clips and their originals, each (count, samples). The same seed gives the same clips."""
    rng = np.random.default_rng([seed, held_out])
    sentences = _sentences(held_out)
    chosen = np.resize(rng.permutation(len(sentences)), count)
    original = torch.tensor(np.stack([_original(sentences[n], rng) for n in chosen]), dtype=torch.float32)
    sos = torch.stack([_resonance(rng) for _ in chosen])
    return filter_cascade(original, sos[:, :, None]), original


def band_levels(x: Tensor) -> Tensor:
    """Audio (batch, samples) to its level in dB in each of `BANDS_HZ`: (batch, frames, 32)."""
    bins_hz = np.fft.rfftfreq(2 * FRAME, 1 / SAMPLE_RATE)[:, None]
    half_width_hz = np.maximum(np.gradient(BANDS_HZ), bins_hz[1])
    triangles = np.maximum(1 - np.abs(bins_hz - BANDS_HZ) / half_width_hz, 0)
    weights = x.new_tensor(triangles / triangles.sum(axis=0))
    return 10 * torch.log10(frame_power(x, 2 * FRAME) @ weights + 1e-12)


def distance_db(output: Tensor, original: Tensor) -> Tensor:
    """The root mean square difference of each clip's band levels from its original's, in dB: (batch,)."""
    return (band_levels(output) - band_levels(original)).square().mean(dim=(1, 2)).sqrt()
