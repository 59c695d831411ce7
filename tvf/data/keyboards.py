"""Validation speech under the sound of someone typing.

Steady noise can be measured in the pauses and then removed everywhere. A key stroke is over before that could
help, so typing shows whether a model can tell a sudden noise from speech by its sound alone. The strokes are
recordings of real keyboards, which no model is trained on.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tvf.data.everyday import in_speech_band, unseen_clips, utterances_from
from tvf.data.impacts import read_stroke, scattered
from tvf.data.mixing import SPEECH_DBFS, at_snr
from tvf.data.pools import rms
from tvf.data.testsets import Item
from tvf.files import file_digest, key_of
from tvf.media import read_mono

STROKES_PER_SECOND = 6
TYPING_SNRS_DB = (5.0, 15.0)


@dataclass(frozen=True)
class Typing(Item):
    """An utterance at the usual level, with strokes of one keyboard added at `snr_db`."""

    keys: tuple[Path, ...] = ()  # recordings of single strokes; `noisy` is the first of them
    seed: int = 0

    def read(self, longest_s: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """The clean and the noisy audio at 48 kHz."""
        clean, rng = read_mono(self.clean, longest_s), np.random.default_rng(self.seed)
        clean = clean * (10 ** (SPEECH_DBFS / 20) / rms(clean))
        sounds = [in_speech_band(read_stroke(path)) for path in self.keys]
        return clean, at_snr(clean, scattered(sounds, rng, len(clean), STROKES_PER_SECOND), self.snr_db or 0)

    def key(self) -> str:
        """Changes with any recording, the ratio and the seed."""
        return key_of(super().key(), [*map(file_digest, self.keys)], self.seed)


def typing_items(speech: Sequence[str], strokes: Sequence[str], count: int, seed: int = 0) -> list[Typing]:
    """Seeded mixtures. A name such as `007_alpaca_+5` gives the keyboard and the ratio.

    A file's name begins with its keyboard, as in `alpaca_GENERIC_R0.mp3`. The keyboards take turns, and each
    is heard at both ratios.
    """
    if not count:
        return []
    rng, keyboards, items = np.random.default_rng([seed, 1]), defaultdict(list), []
    for clip in unseen_clips(strokes, "impacts"):
        keyboards[clip.path.stem.split("_")[0]].append(clip.path)
    for number, utterance in enumerate(utterances_from(unseen_clips(speech, "speech"), count, rng)):
        turn, ratio = divmod(number, len(TYPING_SNRS_DB))
        keyboard, snr_db = sorted(keyboards)[turn % len(keyboards)], TYPING_SNRS_DB[ratio]
        keys, name = tuple(keyboards[keyboard]), f"{number:03}_{keyboard}_{snr_db:+g}"
        items.append(Typing(name, utterance, keys[0], snr_db, keys, int(rng.integers(2**31))))
    return items
