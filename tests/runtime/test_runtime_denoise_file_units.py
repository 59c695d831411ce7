from pathlib import Path

import numpy as np

from tvf.media.reading import open_audio
from tvf.runtime.denoise_file import denoise_file, folder_jobs


def test_denoise_file():
    import tempfile

    from tvf.project import ASSETS

    source, target = folder_jobs(ASSETS / "sample" / "test", Path(tempfile.mkdtemp()))[0]
    assert denoise_file(source, target, 0.0, "plus") == []
    with open_audio(source) as before, open_audio(target) as after:
        assert np.array_equal(np.concatenate(list(before.blocks)), np.concatenate(list(after.blocks)))
