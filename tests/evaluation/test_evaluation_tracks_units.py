from pathlib import Path

import numpy as np

from tvf.evaluation.alignment import stretches, survey


def test_tracks():
    import tempfile

    import soundfile

    from tvf.media.reading import read_mono

    soundfile.write(
        path := Path(tempfile.mkdtemp()) / "a.wav", np.random.default_rng(0).normal(size=66_150) / 9, 44_100
    )
    whole, (length, energies) = read_mono(path), survey(path)
    early, late = stretches(path, [range(-10, 30_000), range(50_000, 72_010)])
    assert np.array_equal(early, np.pad(whole[:30_000], (10, 0))) and np.array_equal(
        late, np.pad(whole[50_000:], (0, 10))
    )
    assert length == 72_000 and np.allclose(energies, [np.sum(part**2) for part in np.split(whole, [48_000])])
