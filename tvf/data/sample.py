"""The synthetic clips that come with the package, so that the chapters need no download."""

import numpy as np

from tvf.media.reading import audio_files, read_mono
from tvf.project import ASSETS

SAMPLE = ASSETS / "sample"  # laid out like any corpus: `speech`, `noise`, and pairs in `test`


def sample_pair(number: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The noisy and the clean version of one of six synthetic clips, at 48 kHz.

    Their difference is the noise. The first pair is a voice in traffic, at a signal-to-noise ratio of 2.5 dB.
    """
    noisy, clean = (read_mono(audio_files(SAMPLE / "test" / side)[number]) for side in ("noisy", "clean"))
    return noisy, clean
