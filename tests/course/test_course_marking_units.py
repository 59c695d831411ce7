import torch

from tvf.course.assignment import FRAMES, examples
from tvf.course.marking import Marks, marks_of


def test_marking():
    assert [Marks(4, after_db).score for after_db in (0, 1, 4, 9)] == [100, 75, 0, 0]

    def nothing(x):
        return torch.tensor([1.0, 0, 0, 1, 0, 0]).expand(len(x), FRAMES, 1, 6)

    assert marks_of(nothing, *examples(2, seed=0)).score == 0
