"""From a model's name to the compiled code that runs it.

A folder of short files should not read the weights once for each.
"""

import math
import sys
from functools import lru_cache
from numbers import Real
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, Protocol

import numpy as np

from tvf.errors import TvfError, naming, require
from tvf.filters.bands import SAMPLE_RATE
from tvf.kernels.compiling import compiled
from tvf.kernels.skewed import A1, A2, B0, B1, B2
from tvf.models.architecture import Architecture
from tvf.models.weights import ModelName, read_weights, weights_path

# Runs a model that has no compiled code through PyTorch, behind the interface of an engine. A researcher's
# variant of a model, such as the paper's with 18 sections, exists only in PyTorch. `tvf denoise` can still
# use it. The network cannot stop and go on, so it takes the whole recording at once, and its memory grows
# with the length.


class PyTorchEngine:
    """A network as an engine whose one block is the whole recording."""

    block, blends, kinds = sys.maxsize, True, list[str]()
    ahead, passes = 0, 1

    def __init__(self, model: ModelName) -> None:
        require("train")
        from tvf.models.loading import load_model  # the light install never gets here

        with naming(model):
            self.network = load_model(model)
        self.architecture = self.network.architecture

    def new_state(self, channels: int = 1) -> None:
        """There is none, since `run` is called once."""

    def new_trace(self, frames: int) -> np.ndarray:
        """The network does not say what its filters did."""
        return np.empty((0, 3, 0))

    def run(
        self, x: np.ndarray, state: None, alpha: float, limit_db: float | None, trace: np.ndarray
    ) -> np.ndarray:
        """Denoise float64 (channels, samples), and mix the result with the input by alpha."""
        import torch

        if not x.size or not alpha:
            return x
        with torch.no_grad():
            y = self.network(torch.tensor(x, dtype=torch.float32)).double().numpy()
        if not np.isfinite(y).all():
            raise TvfError("the model's filters went unstable on this recording")
        return (1 - alpha) * x + alpha * y


# Holding a frame's curve above a floor, at every frequency. Some noise left in sounds more natural than none,
# and tells a listener where they are. The usual way to leave it is to mix in a fixed share of the input. That
# does not bound the cut of a filter, whose output may be out of phase with the input and cancel it. So each
# family looks at the curve that it is about to apply, and backs off as far as it must.


def checked_limit(limit_db: float | None) -> float | None:
    """The limit as a float, or None when there is none. Engines compile nothing for a limit until they get one."""
    if limit_db is None:
        return None
    if isinstance(limit_db, bool) or not isinstance(limit_db, Real) or not float(limit_db) >= 0:
        raise TvfError(f"the limit must be a number of dB from 0 up, such as 12, got {limit_db!r}")
    return float(limit_db) if float(limit_db) < math.inf else None


def removable(limit_db: float | None) -> float:
    """The share of a sound's amplitude that may be taken away."""
    return 1.0 if limit_db is None else 1 - 10 ** (-limit_db / 20)


# The plus family first keeps each band's wish within the limit. Its curve still ripples about those wishes,
# so all the gains in dB are then scaled until the deepest dip fits. The curve is nearly linear in them, and
# two rounds are enough.
POINTS = 8  # at which the curve is read, from one section's centre to the next
ROUNDS = 2


@compiled
def hold_sections(gains_db: np.ndarray, tuning: np.ndarray, q: np.ndarray, limit_db: float) -> float:
    """The scale, 1 at most, that keeps peaking sections and a last, broadband gain from cutting past the limit."""
    scale = 1.0
    for _ in range(ROUNDS):
        points, curve = np.zeros(POINTS * (len(q) + 1)), np.zeros(POINTS * (len(q) + 1))
        for i in range(len(points)):  # from 0 Hz to one step past the last section
            k = min(i // POINTS, len(q) - 1)
            below = tuning[k - 1] if k else 0.0
            points[i], curve[i] = below + (tuning[k] - below) * ((i + 1) / POINTS - k), 1
        for k in range(len(q)):
            peak = math.exp(scale * gains_db[k] * (math.log(10) / 20))
            for i in range(len(points)):
                detuning = q[k] * (points[i] * points[i] - tuning[k] * tuning[k])
                width = points[i] * tuning[k] * points[i] * tuning[k]
                curve[i] *= (detuning * detuning + width * peak) / (detuning * detuning + width / peak)
        least = 1.0
        for value in curve:
            least = min(least, value)
        depth_db = -10 * math.log10(least) - scale * gains_db[-1]
        scale = min(1.0, scale * limit_db / depth_db) if depth_db > 0 else scale
    return scale


# The paper's model blends its output with its input, so with a share $w$ of the cascade $H$ it applies $1 +
# w(H - 1)$. As $w$ grows, that point moves along a line from 1 to $H$. We stop where it first meets the
# circle whose radius is the floor, which is the smaller root of a quadratic.
ANGLES = 2 * np.pi * np.concatenate([[0], np.geomspace(10, SAMPLE_RATE / 2, 191)]) / SAMPLE_RATE
COSINES, SINES = np.cos(ANGLES), np.sin(ANGLES)


@compiled
def hold_blend(coefficients: np.ndarray, sections: int, limit_db: float) -> float:
    """The largest share of a cascade of biquads such that no blend up to it cuts past the limit."""
    change_re, im = np.zeros(len(ANGLES)), np.zeros(len(ANGLES))  # of H - 1
    for k in range(sections):
        b0, b1, b2 = coefficients[B0, k], coefficients[B1, k], coefficients[B2, k]
        a1, a2 = coefficients[A1, k], coefficients[A2, k]
        for i in range(len(ANGLES)):
            top_re, top_im = b1 + (b0 + b2) * COSINES[i], (b0 - b2) * SINES[i]
            low_re, low_im = a1 + (1 + a2) * COSINES[i], (1 - a2) * SINES[i]
            size = 1 / (low_re * low_re + low_im * low_im)
            x, y = (top_re * low_re + top_im * low_im) * size, (top_im * low_re - top_re * low_im) * size
            change_re[i], im[i] = (change_re[i] + 1) * x - im[i] * y - 1, (change_re[i] + 1) * y + im[i] * x
    share, room = 1.0, 1 - math.exp(-limit_db * (math.log(10) / 10))
    for i in range(len(ANGLES)):
        reach = change_re[i] * change_re[i] * (1 - room) - im[i] * im[i] * room
        if change_re[i] < 0 and reach >= 0:
            share = min(share, room / (math.sqrt(reach) - change_re[i]))
    return share if room else 0.0


class Engine(Protocol):
    """A model as compiled code. It holds the weights and no state, so streams can share it."""

    architecture: Architecture
    block: int  # it works on whole blocks of this many samples
    ahead: int  # if above 0, `run` takes one block and up to this many samples more, and returns the block
    passes: int  # 2 if the sound goes through the stages forward and then backward
    blends: bool  # whether alpha mixes the output with the input; if not, alpha scales the gains in dB
    kinds: list[str]  # of the stages that the sound passes through

    def new_state(self, channels: int = 1) -> Any:
        """The state of linked channels that have heard nothing."""

    def new_trace(self, frames: int) -> np.ndarray:
        """Room for `run` to note the gain, frequency and Q of each stage: (frames, 3, stages)."""

    def run(
        self, x: np.ndarray, state: Any, alpha: float, limit_db: float | None, trace: np.ndarray
    ) -> np.ndarray:
        """Denoise float64 (channels, samples)."""


@lru_cache(maxsize=8)
def _engine(path: Path, stamp: tuple[int, int, int]) -> Engine:
    weights = read_weights(path)
    weights.architecture.require_filters()
    return resolve_name(weights.architecture.kind.engine)(weights)


@lru_cache(maxsize=8)
def _shape(path: Path, stamp: tuple[int, int, int]) -> Architecture:
    return read_weights(path).architecture


def _stamped(model: ModelName) -> tuple[Path, tuple[int, int, int]]:
    """A model's file, and numbers that change when the file does."""
    status = (path := weights_path(model)).stat()
    return path, (status.st_ino, status.st_size, status.st_mtime_ns)


def load_engine(model: ModelName) -> Engine:
    """The compiled engine of a shipped name or a path. A file is read again only once it has changed."""
    return _engine(*_stamped(model))


def engine_for_files(model: ModelName, link: bool = False, limit_db: float | None = None) -> Engine:
    """The compiled engine if the model has one, and otherwise its PyTorch network.

    A whole recording can also be denoised by a shape that has no compiled code, through PyTorch.
    """
    if _shape(*_stamped(model)).compiled:
        return load_engine(model)
    if link or limit_db is not None:
        raise TvfError(
            f"'{model}' runs only in PyTorch, where channels cannot be linked and cuts cannot be limited"
        )
    return PyTorchEngine(model)
