import numpy as np

from tvf.hearing.comparison import _ORDER, LANES, MAX_LAG, SIZE, Target, _transform, delays


def test_channel_lags():
    from clarity.evaluator.haspi import eb

    x = np.random.default_rng(0).normal(size=(SIZE, 2, LANES)).astype(np.float32)
    expected = np.fft.fft(x[:, 0] + 1j * x[:, 1], axis=0)
    _transform(x)
    assert np.allclose((x[:, 0] + 1j * x[:, 1])[_ORDER], expected, atol=1e-3)

    x, y = np.random.default_rng(0).normal(size=(2, 2 * LANES, 30_000)).astype(np.float32)
    y[:3] = [np.roll(row, lag) for row, lag in zip(x, (37, -MAX_LAG, MAX_LAG - 1))]
    for wanted, heard, lag in zip(x, y, delays([Target(x)], y)[0]):
        assert np.array_equal(
            eb.envelope_align(wanted, heard)[MAX_LAG:-MAX_LAG], np.roll(heard, -lag)[MAX_LAG:-MAX_LAG]
        )
