"""A tiny, readable speech denoiser. The names here are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tvf.errors import TvfError, require

if TYPE_CHECKING:
    from tvf.filters.backends import filter_cascade  # noqa: F401
    from tvf.models.loading import load_model  # noqa: F401
    from tvf.runtime.denoise import denoise  # noqa: F401
    from tvf.runtime.stream import Stream  # noqa: F401
    from tvf.study.comparing import compare  # noqa: F401
    from tvf.training.api import train  # noqa: F401

_HOMES = {
    "denoise": "tvf.runtime.denoise",
    "Stream": "tvf.runtime.stream",
    "load_model": "tvf.models.loading",
    "filter_cascade": "tvf.filters.backends",
    "train": "tvf.training.api",
    "compare": "tvf.study.comparing",
}


def _version() -> str:
    """The version has one home, `pyproject.toml`. An installed package finds it in its own metadata."""
    from importlib.metadata import PackageNotFoundError, version

    try:
        return version("tvf")
    except PackageNotFoundError:  # a clone that was never installed
        import tomllib

        from tvf.project import PROJECT

        return tomllib.loads((PROJECT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["version"]


def __getattr__(name: str) -> Any:
    """Import each name on first use, so that denoising never waits for PyTorch.

    Python calls a module's `__getattr__` for any name that it lacks, which lets us put off each import until
    it is needed.
    """
    if name == "__version__":
        return _version()
    if name not in _HOMES:
        raise AttributeError(f"module 'tvf' has no attribute '{name}'")
    if not _HOMES[name].startswith("tvf.runtime"):
        require("reproduce" if name == "compare" else "train", but="pesq")  # which only one metric needs
    globals()[name] = getattr(import_module(_HOMES[name]), name)  # a training loop asks at every step
    return globals()[name]


def __dir__() -> list[str]:
    return [*_HOMES, TvfError.__name__, "__version__"]
