import math
import os

from tvf.runtime.denoise_file import in_workers


def test_workers():
    assert sorted(in_workers(math.sqrt, [1, 4, 9], 2, crashed=float)) == [1, 2, 3]
    assert list(in_workers(os._exit, [1, 2], 1, crashed=lambda task: f"lost {task}")) == ["lost 1", "lost 2"]
