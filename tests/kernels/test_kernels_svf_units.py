import numpy as np

from tvf.kernels.svf import LANES, STATE_VARIABLE, run


def test_svf():
    # With $g = a = m = 1/2$ and a state at rest, the first sample comes out $1 + m a g$ times as large, in every
    # lane. Chapter 20 holds the kernel to the definition and to finite differences.
    from tvf.kernels.blocks import Plan, new_block

    block = new_block(
        STATE_VARIABLE, Plan(stages=1, depth=1, length=1, pieces=1, repeats=1, steps=1), np.float32
    )
    block.sound[:], block.coefficients[:] = 1, 0.5
    run(block, np.zeros((1, 2, LANES), np.float32), False)
    assert (block.sound == 1.125).all()
