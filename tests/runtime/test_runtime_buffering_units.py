import numpy as np

from tvf.runtime.buffering import BlockResampler, Line, ResampledLine


def test_buffering():
    from tvf.runtime.engine import load_engine

    line = Line(load_engine("plus"), 2, link=True, limit_db=None)
    assert [line.process(np.zeros((2, 700)), 1.0, final).shape[1] for final in (False, True)] == [512, 888]

    x = np.random.default_rng(0).normal(0, 0.1, (1, 5000))
    line = ResampledLine(Line(load_engine("plus"), 1, False, None), 96_000, BlockResampler)
    assert np.array_equal(line.process(x, alpha=0.0, final=True), x)
