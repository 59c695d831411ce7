from pathlib import Path

import numpy as np

from tvf.filters.bands import FRAME, SAMPLE_RATE
from tvf.runtime.explain import read_passage


def test_excerpt():
    from tempfile import TemporaryDirectory

    import soundfile

    ramp, before = np.linspace(0, 1, 10 * SAMPLE_RATE), []
    with TemporaryDirectory() as folder:
        soundfile.write(path := Path(folder, "ramp.wav"), ramp, SAMPLE_RATE, "DOUBLE")
        passage = read_passage(path, 8, 1, before.append)
    assert len(passage.after) and np.array_equal(
        np.concatenate([*before, passage.audio]), ramp[: 844 * FRAME]
    )
