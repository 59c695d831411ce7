import numpy as np

from tvf.device.cortex import call, run_on_host
from tvf.errors import TvfError


def test_driver():
    import sys

    import pytest

    with pytest.raises(TvfError, match="failed: error: no room$"):
        call(sys.executable, "-c", r"raise SystemExit('In function main:\nerror: no room')")

    import shutil

    x = np.random.default_rng(0).normal(0, 0.1, 2000).astype(np.float32)
    if shutil.which("cc"):
        assert np.array_equal(run_on_host("live", x, 0.0), x)
