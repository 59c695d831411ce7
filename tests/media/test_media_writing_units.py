from pathlib import Path

import numpy as np

from tvf.media.formats import Recording
from tvf.media.reading import open_audio
from tvf.media.writing import write_audio


def test_writing():
    import tempfile

    path, tone = Path(tempfile.mkdtemp()) / "tone.opus", 0.5 * np.sin(np.arange(12_345) / 20)[:, None]
    write_audio(path, [tone], Recording(48_000, 1, "PCM_16", None, iter([]), {"title": "A tone"}))
    with open_audio(path) as recording:
        assert (recording.frames, recording.tags["title"]) == (12_345, "A tone")
