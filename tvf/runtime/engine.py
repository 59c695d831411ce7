"""From a model's name to the compiled code that runs it.

A folder of short files should not read the weights once for each.
"""

from functools import lru_cache
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, Protocol

import numpy as np

from tvf.errors import TvfError
from tvf.models.architecture import Architecture
from tvf.models.weights import ModelName, read_weights, weights_path
from tvf.runtime.pytorch import PyTorchEngine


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
