import numpy as np

from tvf.device.export_c import Parts
from tvf.device.web import packed_values, wasm_sources


def test_wasm():
    tiny = Parts("plus", {"WIDTH": 32}, {}, {"EDGES": np.array([4, 5], np.int32)})
    assert np.frombuffer(packed_values(tiny), np.int32).tolist() == [1, 32, 2, 4, 5]

    assert "static const float *LAYERS;" in wasm_sources("plus")["tvf.c"]
