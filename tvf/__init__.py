"""A tiny, readable speech denoiser. The names here are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tvf.errors import TvfError, require

if TYPE_CHECKING:
    from tvf.filters.backends import filter_cascade
    from tvf.filters.equaliser import Equaliser, equalise
    from tvf.models.loading import load_model
    from tvf.runtime.denoise import denoise
    from tvf.runtime.stream import Stream
    from tvf.study.comparing import compare
    from tvf.training.api import train

__all__ = [
    "Equaliser",
    "Stream",
    "TvfError",
    "compare",
    "denoise",
    "equalise",
    "filter_cascade",
    "load_model",
    "train",
]
_HOMES = {
    "denoise": "tvf.runtime.denoise",
    "Stream": "tvf.runtime.stream",
    "load_model": "tvf.models.loading",
    "filter_cascade": "tvf.filters.backends",
    "equalise": "tvf.filters.equaliser",
    "Equaliser": "tvf.filters.equaliser",
    "train": "tvf.training.api",
    "compare": "tvf.study.comparing",
}


def _version() -> str:
    """The version has one home, `pyproject.toml`. An installed package finds it in its own metadata."""
    try:
        return import_module("importlib.metadata").version("tvf")
    except ModuleNotFoundError:  # a clone that was never installed
        text = (import_module("tvf.project").PROJECT / "pyproject.toml").read_text(encoding="utf-8")
        return import_module("tomllib").loads(text)["project"]["version"]


def __getattr__(name: str) -> Any:
    """Import each name on first use, so that denoising never waits for PyTorch."""
    if name == "__version__":
        return _version()
    if name not in _HOMES:
        raise AttributeError(f"module 'tvf' has no attribute '{name}'")
    if not _HOMES[name].startswith("tvf.runtime"):
        require("reproduce" if name == "compare" else "train", but="pesq")  # which only one metric needs
    globals()[name] = getattr(import_module(_HOMES[name]), name)  # a training loop asks at every step
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
