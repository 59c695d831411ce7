from tvf.project import UNRECORDED, origin, with_ours


def test_provenance():
    import numpy as np

    assert origin()["numpy"] == np.__version__
    assert with_ours(with_ours([UNRECORDED])) == [UNRECORDED, origin()]
