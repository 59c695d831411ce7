import numpy as np

from tvf.data.augment import resonant
from tvf.data.events import RoomMixer
from tvf.data.mixing import Mixer
from tvf.data.pools import rms


def test_rooms():
    rng = np.random.default_rng(0)
    hiss = rng.standard_normal(4_800, np.float32)
    assert np.isclose(rms(resonant(hiss, rng, 12)), rms(hiss), rtol=1e-3)

    from tvf.data.corpora import load_corpus

    pools = load_corpus(["sample"], ["sample"]).train
    assert np.array_equal(RoomMixer(pools, 0.5).batch(range(8)), Mixer(pools, 0.5).batch(range(8)))

    noisy, clean = RoomMixer(pools, 1, snrs_db=(10,), rooms=True).batch(range(16))
    assert np.isfinite(noisy).all() and 5 < 20 * np.log10(clean.std() / (noisy - clean).std()) < 12

    def silent_starts(mixer):
        return (np.abs(mixer.batch(range(32))[1][:, :256]).max(axis=1) < 1e-6).sum()

    assert silent_starts(RoomMixer(pools, 1, room_tone=True)) < silent_starts(Mixer(pools, 1)) / 2
