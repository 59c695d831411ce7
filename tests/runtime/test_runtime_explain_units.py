import base64
import io
from pathlib import Path

import numpy as np
import soundfile

from tvf.filters.bands import FRAME, SAMPLE_RATE
from tvf.models.weights import DEFAULT_MODEL
from tvf.runtime.explain import _encoded, _flac, explain, page, write_csv


def test_explain():
    from tempfile import TemporaryDirectory

    from tvf.runtime.action import action_of

    action = action_of(hiss := np.random.default_rng(0).normal(0, 0.01, 4 * FRAME))
    with TemporaryDirectory() as folder:
        write_csv(action, path := Path(folder, "hiss.csv"))
        assert len(path.read_text(encoding="utf-8").splitlines()) == 1 + 4 * len(action.kinds)

    assert base64.b64decode(_encoded(np.array([1, 2]), "u1")) == bytes([1, 2])

    decoded = soundfile.read(io.BytesIO(base64.b64decode(_flac(hiss))))[0]
    assert np.allclose(decoded, hiss, atol=2**-15)

    assert "<h1>&lt;b&gt; @data@, denoised by plus</h1>" in page(hiss, "<b> @data@")

    drawn = []
    with TemporaryDirectory() as folder:
        soundfile.write(source := Path(folder, "hiss.wav"), hiss, SAMPLE_RATE)
        explain(source, Path(folder, "hiss.png"), 0.5, DEFAULT_MODEL, draw=lambda *given: drawn.extend(given))
    assert len(drawn[0].output) == len(hiss) and drawn[1] == "hiss.wav, denoised by plus at alpha 0.5"
