import numpy as np

from tvf.runtime.stream import Stream


def test_stream():
    stream = Stream(model="paper")
    assert [len(stream.process(np.zeros(size))) for size in (500, 12, 700)] == [0, 512, 512]
    assert len(stream.flush()) == 188

    stream = Stream(alpha=0, sample_rate=16_000, fixed_delay=True)
    x = np.arange(1, 1601, dtype=np.int16)[:, None]
    y = np.concatenate([stream.process(block) for block in np.split(x, 10)])
    assert y.shape == x.shape and np.array_equal(y[stream.latency_samples :], x[: -stream.latency_samples])
