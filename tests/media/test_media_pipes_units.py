import io

import numpy as np

from tvf.media.formats import Recording
from tvf.media.pipes import read_wav, write_pipe


def test_pipes():
    pipe, samples = io.BytesIO(), np.array([[0.5, -0.25], [0, 0.125]])
    write_pipe(pipe, [samples], Recording(16_000, 2, "PCM_24", None, iter([])), raw=None)
    heard = read_wav(io.BytesIO(pipe.getvalue()))
    assert heard.rate == 16_000 and np.array_equal(next(heard.blocks), samples)
