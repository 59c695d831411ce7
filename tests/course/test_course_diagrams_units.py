from tvf.course.diagrams import _boxes


def test_diagrams():
    from tvf.models.architecture import EVERYDAY

    assert _boxes(EVERYDAY)["filters"][-1].startswith("16 sections")
