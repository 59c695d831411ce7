import torch

from tvf.course.assignment import BANDS_HZ, FRAMES, _sentences, band_levels, distance_db, examples
from tvf.filters.bands import FRAME, SAMPLE_RATE


def test_assignment():
    assert (len(_sentences(held_out=False)), len(_sentences(held_out=True))) == (42, 6)

    coloured, original = examples(4, seed=0)
    assert coloured.shape == (4, FRAMES * FRAME) and (coloured.std(dim=1) > original.std(dim=1)).all()
    assert torch.equal(coloured, examples(4, seed=0)[0]) and not torch.equal(coloured, examples(4, seed=1)[0])

    tone = torch.sin(2 * torch.pi * BANDS_HZ[12] * torch.arange(8 * FRAME) / SAMPLE_RATE)
    assert band_levels(tone[None])[0, -1].argmax() == 12

    assert torch.allclose(distance_db(2 * original, original), torch.tensor(6.02), atol=0.01)
