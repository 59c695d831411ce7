"""The steps of HASPI and HASQI, in an order that does nothing twice.

The output's pass through the ear is the same for both indices, and the references are the same for every
output. Each channel's lag comes from the summed cross-spectra of short blocks, so the reference's are kept too.
"""

from collections.abc import Callable
from threading import Lock

import numba
import numpy as np
from clarity.evaluator.haspi import eb

from tvf.errors import TvfError
from tvf.filters.bands import SAMPLE_RATE
from tvf.hearing import ear
from tvf.hearing.indices import STEP, Haspi, Hasqi
from tvf.kernels.compiling import compiled
from tvf.kernels.simd import Vector, aligned, fill, load, store, transpose

MAX_LAG = 2_400  # 100 ms
LAGS = np.arange(MAX_LAG - 1, -MAX_LAG - 1, -1)
LANES = 8
STAGES = 7
SIZE = 4**STAGES
BLOCK = SIZE - 2 * MAX_LAG

# SciPy's FFT would take as long as the rest of the scoring. Ours is faster because eight channels fill a register,
# and a correlation needs no order among the frequencies. Its arrays are (`SIZE`, real and imaginary, `LANES`).
_ANGLES = -2 * np.pi * np.arange(SIZE) / SIZE
_TURNS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]).astype(np.float32)
_ORDER = np.arange(SIZE).reshape([4] * STAGES).T.ravel()  # where the transform leaves each frequency


@compiled
def _complex(x: np.ndarray, row: int) -> tuple[Vector, Vector]:
    return load(x, (row, 0), LANES), load(x, (row, 1), LANES)


@compiled
def _turned(real: Vector, imaginary: Vector, turn: int) -> tuple[Vector, Vector]:
    cosine, sine = fill(real, _TURNS[turn, 0]), fill(real, _TURNS[turn, 1])
    return real * cosine - imaginary * sine, real * sine + imaginary * cosine


@compiled
def _butterflies(x: np.ndarray, length: int) -> None:
    """Split each transform of `length` points into four of a quarter of that."""
    quarter = length // 4
    stride = SIZE // length
    for start in range(0, len(x), length):
        for k in range(quarter):
            a, b, c, d = start + k, start + k + quarter, start + k + 2 * quarter, start + k + 3 * quarter
            (ar, ai), (br, bi) = _complex(x, a), _complex(x, b)
            (cr, ci), (dr, di) = _complex(x, c), _complex(x, d)
            ar, ai, cr, ci = ar + cr, ai + ci, ar - cr, ai - ci
            br, bi, dr, di = br + dr, bi + di, br - dr, bi - di
            for row, (real, imaginary) in (
                (a, (ar + br, ai + bi)),
                (b, _turned(cr + di, ci - dr, k * stride)),
                (c, _turned(ar - br, ai - bi, 2 * k * stride)),
                (d, _turned(cr - di, ci + dr, 3 * k * stride)),
            ):
                store(x, (row, 0), real)
                store(x, (row, 1), imaginary)


@compiled
def _transform(x: np.ndarray) -> None:
    """The FFT, in place. Each part is finished before the next is begun, while it is still in the cache."""
    for start in range(0, SIZE, 256):
        for stage in range(STAGES, 0, -1):
            length = 1 << 2 * stage
            if start % length == 0:
                _butterflies(x[start : start + max(length, 256)], length)


@compiled
def _spectrum(channels: np.ndarray, pair: int, margin: int, into: np.ndarray) -> None:
    """Transform two blocks of eight channels, each with a `margin` on both sides, as real and imaginary part.

    The real part of the complex correlation is then the sum of the two real ones.
    """
    into[:] = 0
    for part in range(2):
        start = (2 * pair + part) * BLOCK - margin
        first, stop = max(start, 0), min(start + BLOCK + 2 * margin, channels.shape[1])
        transpose(channels[:, first:stop], into[first - start :, part])
    _transform(into)


class Target:
    """A reference (32, samples), with the transforms of its blocks."""

    def __init__(self, channels: np.ndarray) -> None:
        self.channels = channels
        groups = channels.reshape(-1, LANES, channels.shape[1])
        self.spectra = aligned(len(groups), len(range(0, channels.shape[1], 2 * BLOCK)), SIZE, 2, LANES)
        for group, pair in np.ndindex(self.spectra.shape[:2]):
            _spectrum(groups[group], pair, MAX_LAG, self.spectra[group, pair])


@compiled
def _add_cross_spectrum(reference: np.ndarray, output: np.ndarray, into: np.ndarray) -> None:
    for k in range(SIZE):
        a, b = _complex(reference, k)
        c, d = _complex(output, k)
        store(into, (k, 0), load(into, (k, 0), LANES) + a * c + b * d)
        store(into, (k, 1), load(into, (k, 1), LANES) + a * d - b * c)


@numba.njit(nogil=True, fastmath={"reassoc"})
def _product(x: np.ndarray, y: np.ndarray) -> float:
    total = 0.0
    for t in range(min(len(x), len(y))):
        total += np.float64(x[t]) * y[t]
    return total


def _peak(correlation: np.ndarray, reference: np.ndarray, output: np.ndarray) -> int:
    """Near ties are summed again in double precision, since one sample can move HASPI in its fourth digit."""
    highest = correlation.max()
    tied = LAGS[correlation >= highest - 1e-6 * abs(highest)]
    if not 1 < len(tied) < 100:  # more is a plateau, on which the choice does not matter
        return LAGS[correlation.argmax()]
    return max(tied, key=lambda lag: _product(reference[max(-lag, 0) :], output[max(lag, 0) :]))


def delays(targets: list[Target], output: np.ndarray) -> np.ndarray:
    """The samples (targets, 32) by which each channel lags each target: pyclarity's `envelope_align`."""
    lags = np.empty((len(targets), len(output)), int)
    room = aligned(1 + len(targets), SIZE, 2, LANES)
    scratch, crosses = room[0], room[1:]
    for group, channels in enumerate(output.reshape(-1, LANES, output.shape[1])):
        crosses[:] = 0
        for pair in range(targets[0].spectra.shape[1]):
            _spectrum(channels, pair, 0, scratch)
            for target, cross in zip(targets, crosses):
                _add_cross_spectrum(target.spectra[group, pair], scratch, cross)
        for target, cross, found in zip(targets, crosses, lags):
            cross.take(_ORDER, axis=0, out=scratch, mode="clip")
            _transform(scratch)  # `cross` is conjugated, so a forward transform inverts it
            correlations = scratch.take(_ORDER[MAX_LAG - LAGS], axis=0)[:, 0].T.copy()
            for n, correlation in enumerate(correlations, group * LANES):
                found[n] = _peak(correlation, target.channels[n], output[n])
    return lags


class _Noise:
    """The nerve's noise: what pyclarity would draw after `np.random.seed(0)`. Drawing is slow, so it is kept."""

    def __init__(self) -> None:
        self.generator = np.random.RandomState(0)
        self.drawn = np.empty(0, np.float32)
        self.lock = Lock()

    def first(self, count: int) -> np.ndarray:
        with self.lock:
            blocks = range(len(self.drawn), count, 2**20)
            if more := [self.generator.standard_normal(blocks.step).astype(np.float32) for _ in blocks]:
                self.drawn = np.concatenate([self.drawn, *more])
            return self.drawn[:count]


_NOISE = _Noise()


class _Reference:
    """The clean speech as one index hears it, ready to be compared with many outputs."""

    def __init__(self, index: str, response: ear.Response) -> None:
        size = response.motion.size
        noise = _NOISE.first(2 * size + 2 * (size // STEP + ear.CHANNELS))
        own, other = noise[: 2 * size].reshape(2, ear.CHANNELS, -1) if index == "hasqi" else (None, None)
        self.noise: np.ndarray | None = other
        self.line_up = ear.group_delays(response)
        nerve = ear.hair_cells(response, np.zeros((2, ear.CHANNELS), int), self.line_up, own)
        self.index = Hasqi(nerve, response.level_db) if index == "hasqi" else Haspi(nerve, noise[2 * size :])
        self.envelope = Target(response.envelope)
        self.motion = Target(response.motion) if index == "hasqi" else None

    def score(self, response: ear.Response, envelope_lags: np.ndarray) -> float:
        motion_lags = delays([self.motion], response.motion) if self.motion else envelope_lags
        nerve = ear.hair_cells(response, np.vstack([envelope_lags, motion_lags]), self.line_up, self.noise)
        if isinstance(self.index, Haspi):
            return self.index.score(nerve)
        return self.index.score(nerve, response.level_db)


Hearing = Callable[[np.ndarray], ear.Response]


def compare(
    clean: np.ndarray, outputs: list[np.ndarray], loss: np.ndarray, references: dict[str, Hearing]
) -> list[dict[str, float]]:
    """Score 48 kHz outputs in an ear with this loss. `references` says how each index hears the clean speech."""
    clean = eb.resample_24khz(clean, SAMPLE_RATE)[0]
    scores = []
    prepared: dict[str, _Reference] = {}
    for output in outputs:
        trimmed, output = eb.input_align(clean, eb.resample_24khz(output, SAMPLE_RATE)[0][: len(clean)])
        if len(trimmed) < 2 * MAX_LAG:
            raise TvfError("too short for HASPI and HASQI, which need 0.2 s of sound")
        prepared = prepared or {index: _Reference(index, hear(trimmed)) for index, hear in references.items()}
        response = ear.cochlea(output, loss)
        lags = delays([reference.envelope for reference in prepared.values()], response.envelope)
        scores.append({index: prepared[index].score(response, lag) for index, lag in zip(prepared, lags)})
    return scores
