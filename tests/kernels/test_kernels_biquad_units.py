import numpy as np

from tvf.kernels.biquad import BIQUAD, LANES, run


def test_biquad():
    # A section whose only term is $b_0 = 2$ must double the sound, in every lane. Chapter 7 holds the kernel to
    # the other cascades and to finite differences.
    from tvf.kernels.blocks import Plan, new_block

    block = new_block(BIQUAD, Plan(stages=1, depth=1, length=3, pieces=1, repeats=1, steps=1), np.float64)
    block.sound[:], block.coefficients[0, 0, 0] = 1, 2
    run(block, np.zeros((1, 4, LANES)), False)
    assert (block.sound == 2).all()
