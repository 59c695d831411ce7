import numpy as np

from tvf.device.export_c import blocked, parts_of
from tvf.models import architecture as spec


def test_c_parts():
    row = blocked(np.arange(60).reshape(2, 30))
    assert list(row[:48]) == [*range(24), *range(30, 54)]
    assert list(row[48:]) == [*range(24, 30), 0, 0, *range(54, 60), 0, 0]

    # The C's filter takes half a frame to reach new gains, and then tunes nothing until the next. That holds only
    # while the ramp ends there too.
    assert set(spec.RAMP[len(spec.RAMP) // 2 :]) == {1}

    ahead, live = parts_of("plus"), parts_of("live")
    assert (ahead.sizes["LIVE"], live.sizes["LIVE"]) == (0, 1)
    assert list(ahead.arrays) == list(live.arrays)
