import numpy as np

from tvf.data.events import Strokes, impacts, scattered
from tvf.filters.bands import SAMPLE_RATE


def test_impacts():
    hits = scattered([np.ones(1)], np.random.default_rng(0), 100 * SAMPLE_RATE, per_second=6)
    assert 520 < np.count_nonzero(hits) < 680 and hits[hits > 0].min() >= 0.25

    # Steady noise has peaks about four times its RMS level. Impacts are far peakier, even when they are made from
    # one steady recording.
    from tvf.data.corpora import load_corpus

    noise = load_corpus(["sample"], ["sample"]).train.noise
    strokes = Strokes([np.random.default_rng(0).normal(size=400).astype(np.float32)], key="")
    made = np.stack([impacts(strokes, noise, np.random.default_rng(seed), SAMPLE_RATE) for seed in range(20)])
    assert made.dtype == np.float32 and np.allclose(np.square(made).mean(axis=1), 1, atol=1e-3)
    assert np.median(np.abs(made).max(axis=1)) > 12
