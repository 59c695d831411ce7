from pathlib import Path

import numpy as np

from tvf.device.export_c import _defines, c_array, export_c


def test_export_c():
    assert "HALVES[2] = {\n    5.0e-01f, 2.5e-01f\n}" in c_array("HALVES", np.array([0.5, 0.25], np.float32))

    assert _defines({"BANDS": 48, "SCALE": 0.25}) == "#define BANDS 48\n#define SCALE 2.5e-01f\n"

    from tempfile import TemporaryDirectory

    with TemporaryDirectory() as folder:
        header, source, example = export_c("paper", Path(folder), single=True)
        assert "#define TVF_SINGLE 1" in header.read_text(encoding="utf-8")
