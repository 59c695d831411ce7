"""The synthetic clips that come with the package.

The chapters and the quick profile need sound without a download. All of it is synthetic; this recipe made it.
"""

import numpy as np

from tvf.media.reading import audio_files, read_mono
from tvf.project import ASSETS

# It is laid out like any corpus: `speech` with a folder for each voice, `noise`, and a `test` set of pairs.
# So the same code reads it and the real ones.
SAMPLE = ASSETS / "sample"


def sample_pair(number: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The noisy and the clean version of one of six synthetic clips, at 48 kHz.

    Most examples need just one clip. The two versions are aligned, so their difference is the noise. The
    first pair is a voice in traffic, at a signal-to-noise ratio of 2.5 dB.
    """
    noisy, clean = (read_mono(audio_files(SAMPLE / "test" / side)[number]) for side in ("noisy", "clean"))
    return noisy, clean
