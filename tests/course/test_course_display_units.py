import numpy as np

from tvf.course.display import listen, mean_and_margin, table


def test_display():
    assert listen(a=np.ones(999), b=np.ones(999)).data.count("<audio") == 2

    assert table(["x"], [[np.float32(1 / 3)]]).data.endswith("| 0.33 |")

    assert np.allclose(mean_and_margin([1, 3, np.nan]), (2, 1.96))
