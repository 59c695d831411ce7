"""The one exception that users are meant to read.

Bad input raises one exception type, whose message is a single line that names the cause. The command line
prints that line and nothing else. Any other exception is a bug of ours.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from importlib.util import find_spec


class TvfError(ValueError):
    """Bad input. The message is one line that names the cause.

    It is a `ValueError`, so code that knows nothing of this package still catches it.
    """


class PathError(TvfError):
    """Bad input in a known place. Its arguments are the place and the cause.

    Code that finds a fault rarely knows which file it is reading, so the caller adds that.
    """

    def __str__(self) -> str:
        return f"{self.args[0]}: {self.args[1]}"


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Put a path in front of any error that does not have one yet.

    Callers nest: a folder holds a file, and a file may name a model. The innermost place is the one at fault,
    so it is the one that stays.
    """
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
    "reproduce": ("torch", "clarity", "pesq", "pystoi", "onnx", "onnxruntime", "pandas", "papermill"),
    "course": ("ipywidgets", "myst_nb", "sphinx_book_theme", "sphinx_copybutton", "sphinx-mathjax-offline"),
    "words": ("transformers", "jiwer"),
    "sample": ("piper", "huggingface_hub"),
}


def require(extra: str, but: str = "") -> None:
    """Raise, with the command that mends it, if the packages of an optional extra are missing.

    A command asks before it starts work. We only look for each package, since importing PyTorch would take
    seconds.
    """
    missing = [name for name in EXTRAS[extra] if name != but and find_spec(name) is None]
    if missing:
        raise TvfError(
            f"this needs the '{extra}' extra ({missing[0]} is not installed); "
            f'in a clone of tvf, run: pip install ".[{extra}]"'
        )


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of a message about a misspelt name: the nearest known name, or all of them.

    Most unknown names are slips of the finger, so a message offers the likely one.
    """
    names = sorted(known)
    if not names:
        return "none is defined"
    close = get_close_matches(name, names, n=1)
    return f"did you mean '{close[0]}'?" if close else f"choose from {', '.join(names)}"
