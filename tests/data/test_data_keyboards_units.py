from pathlib import Path

import numpy as np

from tvf.data.pools import rms
from tvf.data.testsets import typing_items


def test_keyboards():
    import tempfile

    import soundfile

    with tempfile.TemporaryDirectory() as folder:
        for number, name in enumerate(("soft_1", "loud_1")):
            click = np.random.default_rng(number).normal(0, 0.1, 200)
            soundfile.write(Path(folder) / f"{name}.wav", click, 48_000)
        items = typing_items(["sample"], [folder], 2)
        for item in items:
            clean, noisy = item.read()
            assert np.isclose(20 * np.log10(rms(clean) / rms(noisy - clean)), item.snr_db, atol=0.01)
            assert 0.9 < np.mean(noisy == clean) < 1  # silent between the strokes
        assert [item.snr_db for item in items] == [5, 15] and items[0].key() != items[1].key()
