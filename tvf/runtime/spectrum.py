"""The power spectrum that a controller hears, from one channel or several.

numba has no FFT. This one packs the even and odd samples into one complex signal, transforms that by the
radix-2 method, and separates the two again, all in single precision as PyTorch and the C do. All that depends
only on the size is worked out once, as the rows of one table.
"""

import numpy as np

from tvf.kernels.compiling import compiled, inlined
from tvf.kernels.simd import load, store
from tvf.models.architecture import analysis_window

WIDE = 8  # butterflies that are done at once
REAL, IMAGINARY = range(2)
WINDOW, COSINE, SINE, EARLY_COSINE, EARLY_SINE, LATE_COSINE, LATE_SINE, ORDER = range(8)
EIGHTHS = (0, 4, 2, 6, 1, 5, 3, 7)  # in bit-reversed order


def fft_tables(size: int) -> np.ndarray:
    """The rows from WINDOW to ORDER, each of `size` values. A stage's factors lie from its span to twice that.

    A vector needs its eight butterflies side by side. In bit-reversed order that holds for all but the first
    three stages, whose pairs lie closer than eight apart. So those three run before the shuffle, where their
    pairs are whole eighths of the signal apart.
    """
    index, eighth = np.arange(size), size // 2 // WIDE
    span = 2 ** np.floor(np.log2(np.maximum(index, 1)))
    angles = -2 * index / size, -((index - span) // eighth) * eighth / span, -(index - span) / span
    factors = [wave(np.pi * angle) for angle in angles for wave in (np.cos, np.sin)]
    order = [int(f"{i % eighth:0{eighth.bit_length() - 1}b}"[::-1], 2) for i in index]
    return np.array([analysis_window(size), *factors, order], np.float32)


@compiled
def _stages(z: np.ndarray, cosines: np.ndarray, sines: np.ndarray, span: int) -> None:
    """The stages from `span` up, in place. z is (2, vectors, WIDE), and `span` counts vectors."""
    while span < z.shape[1]:
        for n in range(z.shape[1] // 2):
            j = n & (span - 1)  # the place in its block
            near, far = 2 * n - j, 2 * n - j + span
            c, s = load(cosines, (span + j,), WIDE), load(sines, (span + j,), WIDE)
            re, im = load(z, (REAL, far), WIDE), load(z, (IMAGINARY, far), WIDE)
            turned_re, turned_im = c * re - s * im, c * im + s * re
            re, im = load(z, (REAL, near), WIDE), load(z, (IMAGINARY, near), WIDE)
            store(z, (REAL, near), re + turned_re)
            store(z, (IMAGINARY, near), im + turned_im)
            store(z, (REAL, far), re - turned_re)
            store(z, (IMAGINARY, far), im - turned_im)
        span *= 2


@inlined
def _add_power(x: np.ndarray, tables: np.ndarray, power: np.ndarray) -> None:
    """Add the power in each bin of the windowed samples. Each loop does little, so that it vectorises."""
    half, eighth = len(x) // 2, len(x) // 2 // WIDE
    early, late = np.empty((2, eighth, WIDE), np.float32), np.empty((2, eighth, WIDE), np.float32)
    factors, spare, z = tables.reshape(len(tables), -1, WIDE), early.reshape(2, half), late.reshape(2, half)
    windowed, window = late.reshape(len(x)), tables[WINDOW]
    for i in range(len(x)):
        windowed[i] = np.float32(x[i]) * window[i]
    for part in range(WIDE):
        samples = windowed[2 * EIGHTHS[part] * eighth :]
        even, odd = spare[REAL][part * eighth :], spare[IMAGINARY][part * eighth :]
        for i in range(eighth):
            even[i], odd[i] = samples[2 * i], samples[2 * i + 1]
    _stages(early, factors[EARLY_COSINE], factors[EARLY_SINE], eighth // WIDE)
    for side in (REAL, IMAGINARY):
        source, target = spare[side], z[side]
        for i in range(eighth):
            row = WIDE * np.intp(tables[ORDER, i])
            for part in range(WIDE):
                target[np.uintp(row + part)] = source[np.uintp(part * eighth + i)]
    _stages(late, factors[LATE_COSINE], factors[LATE_SINE], np.intp(1))
    for side in (REAL, IMAGINARY):  # the mirror image
        source, target = z[side], spare[side]
        target[0] = source[0]
        for k in range(half - 1):
            target[np.uintp(k + 1)] = source[np.uintp(half - 1 - k)]
    for k in range(eighth):  # twice the spectra of the even and the odd samples, and from them the whole
        re, im = load(late, (REAL, k), WIDE), load(late, (IMAGINARY, k), WIDE)
        mirror_re, mirror_im = load(early, (REAL, k), WIDE), load(early, (IMAGINARY, k), WIDE)
        cos, sin = load(factors, (COSINE, k), WIDE), load(factors, (SINE, k), WIDE)
        odd_re, odd_im = im + mirror_im, mirror_re - re
        real = re + mirror_re + cos * odd_re - sin * odd_im
        imaginary = im - mirror_im + cos * odd_im + sin * odd_re
        store(early, (REAL, k), real * real + imaginary * imaginary)
    for k in range(half):
        power[k] += spare[REAL, k] / 4
    power[half] += (z[REAL, 0] - z[IMAGINARY, 0]) * (z[REAL, 0] - z[IMAGINARY, 0])


@compiled
def power_spectrum(x: np.ndarray, tables: np.ndarray) -> np.ndarray:
    """The power in each bin of the windowed samples (channels, size), at the level of the loudest channel.

    Linked channels share one controller, which must hear them all. Their mean would not do, since two
    channels in anti-phase cancel, so we add their powers. The mean of those would make a talker quieter for
    every silent channel beside him, so the sum is brought to the level of the loudest channel instead.
    """
    power, total, loudest = np.zeros(x.shape[1] // 2 + 1), 0.0, 0.0
    for channel in range(len(x)):
        _add_power(x[channel], tables, power)
        if len(x) > 1:
            before, total = total, 0.0
            for k in range(len(power)):
                total += power[k]
            loudest = max(loudest, total - before)
    for k in range(len(power) if total else 0):
        power[k] *= loudest / total
    return power
