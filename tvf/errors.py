"""The one exception that users are meant to read.

The command line prints its message and nothing else. Any other exception is a bug of ours.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from importlib.util import find_spec


class TvfError(ValueError):
    """Bad input. The message is one line that names the cause."""


class PathError(TvfError):
    """Bad input in a known place. Its arguments are the place and the cause."""

    def __str__(self) -> str:
        return f"{self.args[0]}: {self.args[1]}"


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Put a path in front of any error that does not have one yet. The innermost place is the one at fault."""
    try:
        yield
    except PathError:
        raise
    except TvfError as error:
        raise PathError(place, error) from None


# The base install only denoises. The rest comes in extras.
EXTRAS = {
    "plot": ("matplotlib",),
    "train": ("torch", "torchlpc", "scipy", "pooch", "matplotlib", "threadpoolctl"),
    "reproduce": ("torch", "clarity", "pesq", "pystoi", "onnxruntime", "pandas", "papermill"),
    "course": ("ipywidgets", "myst_nb", "sphinx_book_theme", "sphinx_copybutton", "sphinx-mathjax-offline"),
    "words": ("transformers", "jiwer"),
}


def require(extra: str, but: str = "") -> None:
    """Raise, with the command that mends it, if the packages of an optional extra are missing. Imports none."""
    missing = [name for name in EXTRAS[extra] if name != but and find_spec(name) is None]
    if missing:
        raise TvfError(
            f"this needs the '{extra}' extra ({missing[0]} is not installed); "
            f'in a clone of tvf, run: pip install ".[{extra}]"'
        )


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of a message about a misspelt name: the nearest known name, or all of them."""
    names = sorted(known)
    if not names:
        return "none is defined"
    close = get_close_matches(name, names, n=1)
    return f"did you mean '{close[0]}'?" if close else f"choose from {', '.join(names)}"
