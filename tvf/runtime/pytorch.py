"""Runs a model that has no compiled code through PyTorch, behind the interface of an engine.

A researcher's variant of a model, such as the paper's with 18 sections, exists only in PyTorch. `tvf denoise`
can still use it. The network cannot stop and go on, so it takes the whole recording at once, and its memory
grows with the length.
"""

import sys

import numpy as np

from tvf.errors import TvfError, naming, require
from tvf.models.weights import ModelName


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
