"""What an engine offers, and how a model's name becomes one."""

import math
import sys
from abc import ABC, abstractmethod
from functools import lru_cache
from numbers import Real
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numpy as np

from tvf.errors import TvfError, naming, require
from tvf.filters.bands import FRAME, SAMPLE_RATE
from tvf.models.architecture import Architecture
from tvf.models.weights import ModelName, Weights, read_weights, weights_path

GAIN, FREQUENCY, QUALITY = KNOBS = range(3)
Limit = float | None  # the deepest cut allowed, in dB. Engines compile nothing for it until they get one


def checked_limit(limit_db: Limit) -> Limit:
    """The limit as a float, or None when there is none."""
    if limit_db is None:
        return None
    if isinstance(limit_db, bool) or not isinstance(limit_db, Real) or not float(limit_db) >= 0:
        raise TvfError(f"the limit must be a number of dB from 0 up, such as 12, got {limit_db!r}")
    return float(limit_db) if float(limit_db) < math.inf else None


def removable(limit_db: Limit) -> float:
    """The share of a sound's amplitude that may be taken away."""
    return 1.0 if limit_db is None else 1 - 10 ** (-limit_db / 20)


class Engine(ABC):
    """A model that is ready to run. It holds the weights and no state, so streams can share it."""

    architecture: Architecture
    kinds: list[str]  # of the stages that the sound passes through
    knobs: np.ndarray  # (KNOBS, stages), in which those that never move are filled in
    rate: float = SAMPLE_RATE  # in Hz, of the sound that it takes
    frame = FRAME  # samples between two decisions of the controller
    block = FRAME  # it works on whole blocks of this many samples, but for the last of a sound
    ahead = 0  # if above 0, `run` takes one block and up to this many samples more, and returns the block
    reach = 0  # samples after a sound that can bear on what is done to it
    passes = 1  # 2 if the sound goes through the stages forward and then backward
    blends = False  # whether alpha mixes the output with the input; if not, alpha scales the gains in dB

    def new_state(self, channels: int) -> Any:
        """The state of linked channels that have heard nothing."""
        return None

    def listen(self, x: np.ndarray, state: Any, final: bool) -> int:
        """Hear the next samples before they are `run`. Returns how many of the newest cannot be run yet."""
        return 0

    @abstractmethod
    def run(self, x: np.ndarray, state: Any, alpha: float, limit: Limit, trace: np.ndarray) -> np.ndarray:
        """Denoise float64 (channels, samples). Each frame's knobs go into `trace`, unless that is empty."""


class PyTorchEngine(Engine):
    """A shape that has no compiled code. Its network takes the whole recording at once, and leaves no trace."""

    block = sys.maxsize

    def __init__(self, model: ModelName) -> None:
        require("train")
        from tvf.models.loading import load_model

        with naming(model):
            self.network = load_model(model)
        self.architecture = self.network.architecture

    def run(self, x: np.ndarray, state: None, alpha: float, limit: Limit, trace: np.ndarray) -> np.ndarray:
        import torch

        if not x.size or not alpha:
            return x
        with torch.no_grad():
            y = self.network(torch.tensor(x, dtype=torch.float32)).double().numpy()
        if not np.isfinite(y).all():
            raise TvfError("the model's filters went unstable on this recording")
        return (1 - alpha) * x + alpha * y


@lru_cache(maxsize=8)
def _read(path: Path, rate: float, *stamp: int) -> tuple[Weights, Engine | None]:
    weights = read_weights(path)
    shape = weights.architecture
    return weights, resolve_name(shape.kind.engine)(weights, rate) if shape.compiled else None


def _load(model: ModelName, rate: float) -> tuple[Weights, Engine | None]:
    """A model's weights, and its compiled engine if it has one. A file is read again only once it has changed."""
    path = weights_path(model)
    status = path.stat()
    return _read(path, rate, status.st_ino, status.st_size, status.st_mtime_ns)


def load_engine(model: ModelName, rate: float = SAMPLE_RATE) -> Engine:
    """The compiled engine of a shipped name or a path, at this sample rate unless its family has only one."""
    weights, engine = _load(model, rate)
    weights.architecture.require_filters()
    assert engine
    return engine


def engine_for_files(
    model: ModelName, link: bool = False, limit_db: Limit = None, rate: float = SAMPLE_RATE
) -> Engine:
    """The compiled engine if the model has one, and otherwise its PyTorch network."""
    if engine := _load(model, rate)[1]:
        return engine
    if limit_db is not None:
        raise TvfError(f"'{model}' runs only in PyTorch, where cuts cannot be limited")
    if link:
        raise TvfError(
            f"'{model}' runs only in PyTorch, which cannot link channels; use --no-link or link=False"
        )
    return PyTorchEngine(model)
