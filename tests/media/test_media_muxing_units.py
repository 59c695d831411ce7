from pathlib import Path

import av

from tvf.media.encoders import Encoder
from tvf.media.formats import Report
from tvf.media.metadata import Extras
from tvf.media.muxing import mux


def test_muxing():
    import tempfile

    import numpy as np

    from tvf.media.encoders import choose_coding
    from tvf.media.formats import Recording

    like = Recording(48_000, 1, "PCM_16", None, iter([np.zeros((4800, 1))]))
    like.timing.start_s, path = 0.5, Path(tempfile.mkdtemp()) / "late.mka"
    mux(
        path,
        "matroska",
        [Encoder(like, choose_coding("flac", like, 0), in_step=True)],
        Extras(),
        None,
        Report(),
    )
    with av.open(path) as written:
        assert next(written.decode()).time == 0.5
