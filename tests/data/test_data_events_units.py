import numpy as np

from tvf.data.events import EventMixer, RoomMixer, clicks, opening
from tvf.filters.bands import SAMPLE_RATE


def test_events():
    typing = clicks(np.random.default_rng(0), SAMPLE_RATE)
    assert np.abs(typing).max() > 8 and np.median(np.abs(typing)) < 0.2  # far peakier than any steady noise

    gains = np.stack([opening(np.random.default_rng(seed), 100, 40) for seed in range(9)])
    assert (gains[:, 40:] == 1).all() and (gains[:, 0] < 0.32).all()

    from tvf.data.corpora import load_corpus

    pools = load_corpus(["sample"], ["sample"]).train
    plain = RoomMixer(pools, 0.5, rooms=True).batch(range(12))
    assert np.array_equal(EventMixer(pools, 0.5, rooms=True).batch(range(12)), plain)

    noisy, _ = EventMixer(pools, 0.5, rooms=True, jump_share=1).batch(range(12))
    assert (noisy[:, 0] == 0).any() and not (plain[0][:, 0] == 0).any()
