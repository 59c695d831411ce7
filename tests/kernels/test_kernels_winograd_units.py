import numpy as np

from tvf.kernels.winograd import Convolution


def test_winograd():
    random = np.random.default_rng(0)
    image, kernel, bias = (
        random.normal(size=size).astype(np.float32) for size in ((70, 41, 32), (16, 32, 3, 3), 16)
    )
    patches = np.lib.stride_tricks.sliding_window_view(
        np.pad(image.clip(0), ((1, 1), (1, 1), (0, 0))), (3, 3), (0, 1)
    )
    assert np.allclose(
        Convolution(kernel, bias)(image), np.einsum("rcikl,oikl->rco", patches, kernel) + bias, atol=1e-3
    )
