"""Sets with nothing to remove: a talker across a room, music, singing and clean speech.

Speech never passes through 48 kHz here, so that a baseline that works at 16 kHz gets all of its band.
"""

from collections.abc import Sequence

import numpy as np
from scipy.signal import fftconvolve

from tvf.data.augment import log_uniform
from tvf.data.heads import read_head
from tvf.data.pools import rms
from tvf.data.testsets import SPEECH_RATE, Item, at_usual_level, stored_item, unseen_clips, utterances
from tvf.files import file_digest, key_of
from tvf.filters.bands import SAMPLE_RATE
from tvf.media.reading import read_mono

DIRECT_DB = (-5, 0, 5, 10)  # the direct sound of a simulated room, over its tail
EXCERPT = 6 * SAMPLE_RATE  # of music


def clean_items(speech: Sequence[str], count: int, seed: int) -> list[Item]:
    """Whole utterances as they were recorded."""
    paths = utterances(unseen_clips(speech, "speech"), count, np.random.default_rng([seed, 2]))
    return [Item(f"{number:03}", path, path) for number, path in enumerate(paths)]


def _simulated(rng: np.random.Generator, direct_db: float) -> np.ndarray:
    """An impulse, and a tail of white noise that falls by 60 dB in 0.3 to 1 s."""
    decay_s = log_uniform(rng, 0.3, 1)
    time_s = np.arange(int(decay_s * SPEECH_RATE)) / SPEECH_RATE
    tail = rng.standard_normal(len(time_s)) * 1e-3 ** (time_s / decay_s) * (time_s > 0.003)
    return (time_s == 0) + tail * 10 ** (-direct_db / 20) / np.linalg.norm(tail)


def room_items(speech: Sequence[str], room: str, count: int, seed: int) -> list[Item]:
    """Utterances at the left ear of a head in a room, or else in simulated rooms. The dry speech is the reference.

    Both are at the usual level, and the dry speech is in time with the direct sound.
    """
    rng = np.random.default_rng([seed, 3])
    head = read_head(room, SPEECH_RATE) if room else None
    items = []
    for number, path in enumerate(utterances(unseen_clips(speech, "speech"), count, rng)):
        response = rng.choice(head.responses)[0] if head else _simulated(rng, DIRECT_DB[number % 4])
        dry = at_usual_level(read_mono(path, rate=SPEECH_RATE))
        heard = fftconvolve(dry, response)[np.abs(response).argmax() :][: len(dry)]
        origin = key_of(file_digest(path), head and head.key, seed, count)
        items.append(stored_item(f"{number:03}", origin, dry, at_usual_level(heard), SPEECH_RATE))
    return items


def excerpts(entries: Sequence[str], role: str) -> list[Item]:
    """All the unseen music or singing, in pieces of up to 6 s, without those that have nearly faded out."""
    items = []
    for clip in unseen_clips(entries, role):
        whole = at_usual_level(read_mono(clip.path))
        for number, piece in enumerate(np.array_split(whole, -(-len(whole) // EXCERPT))):
            if rms(piece) > rms(whole) / 10:
                name = f"{clip.path.stem.removeprefix('vocalset_')}_{number:02}"
                items.append(stored_item(name, file_digest(clip.path), piece, piece, SAMPLE_RATE))
    return items
