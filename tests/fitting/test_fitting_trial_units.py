from pathlib import Path

import numpy as np

from tvf.data.pools import Clip
from tvf.fitting.trial import halves


def test_trial():
    first, second = halves(
        [Clip(Path(f"{n}.wav"), "abcd"[n % 4]) for n in range(12)], np.random.default_rng(0)
    )
    assert len(first) == len(second) == 6 and not {c.group for c in first} & {c.group for c in second}
