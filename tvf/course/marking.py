"""The script that gives a submission its score out of 100.

```sh
python -m tvf.course.marking FOLDER [--seed N]
```

A submission to the assignment is a folder. Its `equaliser.py` defines a PyTorch module called `Equaliser`,
and its `weights.safetensors` holds what that module has learnt. The module only chooses coefficients. The
marker does the filtering, so nothing but an equaliser can earn a score.

Marking runs the submission's code with your rights. Read it first, or mark in a container.
"""

import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Annotated, NamedTuple

import torch
import typer
from safetensors.torch import load_model, save_model
from torch import Tensor, nn

from tvf.course.assignment import FRAMES, distance_db, examples
from tvf.errors import TvfError, naming
from tvf.filters.backends import filter_cascade

CODE, WEIGHTS = "equaliser.py", "weights.safetensors"
MOST_SECTIONS = 8
MARKED_CLIPS = 48


@contextmanager
def _reporting(doing: str) -> Iterator[None]:
    """A marker with fifty folders needs one line for each that fails, and the student needs to know where. So
    whatever the submission raises is cut down to its message, and the last line of the student's own file
    that it passed through.
    """
    try:
        yield
    except (Exception, SystemExit) as error:
        lines = [
            step.lineno for step in traceback.extract_tb(error.__traceback__) if step.filename.endswith(CODE)
        ]
        where = f" at line {lines[-1]} of {CODE}" if lines else ""
        raise TvfError(
            f"{doing} failed{where}: {type(error).__name__}: {' '.join(str(error).split())}"
        ) from error


def new_equaliser(folder: Path | str) -> nn.Module:
    """An untrained `Equaliser`, from the code in a submission's folder.

    The file is read afresh every time. An ordinary `import` would remember the first version, and a student's
    edits would seem to do nothing.
    """
    path = Path(folder) / CODE
    if not path.is_file():
        raise TvfError(f"there is no {CODE}; a submission is a folder that holds {CODE} and {WEIGHTS}")
    module = sys.modules["equaliser"] = ModuleType("equaliser")
    with _reporting("running the file"):
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    kind = getattr(module, "Equaliser", None)
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise TvfError(f"{CODE} must define a class called Equaliser, derived from torch.nn.Module")
    with _reporting("calling Equaliser() with no arguments"):
        return kind()


def save_weights(model: nn.Module, folder: Path | str) -> None:
    """Put what a model has learnt into a submission's folder.

    Weights go in a safetensors file, which holds numbers and nothing that can run.
    """
    save_model(model, str(Path(folder) / WEIGHTS))


def trained_equaliser(folder: Path | str) -> nn.Module:
    """A submission's `Equaliser` with its weights. One that learns nothing needs no weights file."""
    model, path = new_equaliser(folder), Path(folder) / WEIGHTS
    if model.state_dict():
        if not path.is_file():
            raise TvfError(f"there is no {WEIGHTS}; write it with save_weights(model, folder)")
        with _reporting(f"loading {WEIGHTS}, which must be saved again after a change to the layers,"):
            load_model(model, path)
    return model.eval()


def _equalised(model: Callable[[Tensor], Tensor], coloured: Tensor) -> Tensor:
    """The coefficients are checked before they are used, and the sound afterwards."""
    with _reporting(f"calling the Equaliser on audio of shape {tuple(coloured.shape)}"):
        sos = model(coloured.clone())
    if not (isinstance(sos, Tensor) and sos.is_floating_point()):
        got = sos.dtype if isinstance(sos, Tensor) else type(sos).__name__
        raise TvfError(f"the Equaliser must return a floating-point tensor of coefficients, not {got}")
    if sos.ndim != 4 or (*sos.shape[:2], sos.shape[3]) != (len(coloured), FRAMES, 6):
        wanted = f"(batch, frames, sections, 6), here ({len(coloured)}, {FRAMES}, sections, 6)"
        raise TvfError(f"the coefficients have shape {tuple(sos.shape)}, but must have shape {wanted}")
    if not 1 <= sos.shape[2] <= MOST_SECTIONS:
        raise TvfError(f"the Equaliser has {sos.shape[2]} sections, but must have 1 to {MOST_SECTIONS}")
    if not sos.isfinite().all():
        raise TvfError("the coefficients hold NaN or infinity; did training diverge?")
    output = filter_cascade(coloured, sos)
    if not output.abs().max() < 1e6:
        raise TvfError(
            "the filter blew up; keep Q above 0 and the frequency between 0 and 24 kHz (chapter 5)"
        )
    return output


class Marks(NamedTuple):
    """The mean distance from the originals, before and after the equaliser.

    The score is the share of the distance that has gone, averaged over the clips. Doing nothing scores 0, a
    perfect repair 100, and doing harm no less than 0.
    """

    before_db: float
    after_db: float

    @property
    def score(self) -> float:
        """From 0 to 100."""
        return max(0.0, 100 * (1 - self.after_db / self.before_db))

    def __str__(self) -> str:
        return f"Score: {self.score:.0f} of 100 (distance {self.before_db:.2f} dB before, {self.after_db:.2f} dB after)"


@torch.no_grad()
def marks_of(model: Callable[[Tensor], Tensor], coloured: Tensor, original: Tensor) -> Marks:
    """Mark a model on any examples."""
    sounds = (coloured, _equalised(model, coloured))
    return Marks(*(distance_db(sound, original).mean().item() for sound in sounds))


def mark(folder: Path | str, seed: int = 0) -> Marks:
    """Mark a submission on the held-out clips.

    Marking uses the held-out sentences. The seed chooses their excerpts and resonances, so a lecturer can
    mark with one that the students have not seen.
    """
    with naming(folder), torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)  # a model that draws random numbers still gets one score
        return marks_of(trained_equaliser(folder), *examples(MARKED_CLIPS, seed, held_out=True))


def main(
    folder: Annotated[Path, typer.Argument(help=f"A folder that holds {CODE} and {WEIGHTS}.")],
    seed: Annotated[int, typer.Option(min=0, help="Chooses the held-out clips.")] = 0,
) -> None:
    """Print a submission's score out of 100. This runs the submission's code."""
    try:
        print(mark(folder, seed))
    except TvfError as error:
        sys.exit(f"Cannot be marked: {error}")


# A notebook is called `__main__` too, but only `python -m` gives the module a spec.
if __name__ == "__main__" and globals().get("__spec__"):
    typer.run(main)
