"""`python -m tvf.course.marking FOLDER [--seed N]` gives a submission to the assignment its score out of 100.

The submitted module only chooses coefficients. The marker does the filtering, so nothing but an equaliser can earn
a score. Marking runs the submission's code with your rights: read it first, or mark in a container.
"""

import multiprocessing
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from multiprocessing.connection import Connection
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

CODE = "equaliser.py"
WEIGHTS = "weights.safetensors"
MOST_SECTIONS = 8
MARKED_CLIPS = 48
LIMIT_S = 60.0


@contextmanager
def reporting(doing: str) -> Iterator[None]:
    """Cut whatever the submission raises down to one line, which says where in the student's file it arose."""
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = [each for each in traceback.extract_tb(error.__traceback__) if each.filename.endswith(CODE)]
        where = f" at line {frames[-1].lineno} of {CODE}" if frames else ""
        message = " ".join(str(error).split())
        raise TvfError(f"{doing} failed{where}: {type(error).__name__}: {message}") from error


def new_equaliser(folder: Path | str) -> nn.Module:
    """An untrained `Equaliser`. Its file is read afresh, where an `import` would miss the student's edits."""
    path = Path(folder) / CODE
    if not path.parent.is_dir():
        raise TvfError(f"there is no such folder, seen from {Path.cwd()}")
    if not path.is_file():
        raise TvfError(f"there is no {CODE}; a submission is a folder that holds {CODE} and {WEIGHTS}")
    module = sys.modules["equaliser"] = ModuleType("equaliser")
    with reporting("running the file"):
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    kind = getattr(module, "Equaliser", None)
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise TvfError(f"{CODE} must define a class called Equaliser, derived from torch.nn.Module")
    with reporting("calling Equaliser() with no arguments"):
        return kind()


def save_weights(model: nn.Module, folder: Path | str) -> None:
    """Put what a model has learnt into a submission's folder."""
    save_model(model, str(Path(folder) / WEIGHTS))


def trained_equaliser(folder: Path | str) -> nn.Module:
    """A submission's `Equaliser` with its weights. One that learns nothing needs no weights file."""
    model = new_equaliser(folder)
    path = Path(folder) / WEIGHTS
    if model.state_dict():
        if not path.is_file():
            raise TvfError(f"there is no {WEIGHTS}; write it with save_weights(model, folder)")
        with reporting(f"loading {WEIGHTS}, which must be saved again after a change to the layers,"):
            load_model(model, path)
    return model.eval()


@torch.no_grad()
def _coefficients(model: Callable[[Tensor], Tensor], coloured: Tensor) -> Tensor:
    """What the model gives for these clips, if that obeys the rules."""
    with reporting(f"calling the Equaliser on audio of shape {tuple(coloured.shape)}"):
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
    return sos.detach().double()


class Marks(NamedTuple):
    """The mean distance from the originals, before and after the equaliser."""

    before_db: float
    after_db: float

    @property
    def score(self) -> float:
        """The share of the distance that has gone, from 0 to 100."""
        return max(0.0, 100 * (1 - self.after_db / self.before_db))

    def __str__(self) -> str:
        return f"Score: {self.score:.0f} of 100 (distance {self.before_db:.2f} dB before, {self.after_db:.2f} dB after)"


def _marks(sos: Tensor, coloured: Tensor, original: Tensor) -> Marks:
    output = filter_cascade(coloured, sos)
    if not output.abs().max() < 1e6:
        raise TvfError("the filter blew up; keep Q above 0 and the frequency from 0 to 24 kHz (chapter 5)")
    return Marks(*(distance_db(sound, original).mean().item() for sound in (coloured, output)))


def marks_of(model: Callable[[Tensor], Tensor], coloured: Tensor, original: Tensor) -> Marks:
    """Mark a model on any examples."""
    return _marks(_coefficients(model, coloured), coloured, original)


def mark(folder: Path | str, seed: int = 0) -> Marks:
    """Mark a submission on the held-out sentences. The seed chooses their excerpts and resonances."""
    with naming(folder), torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)  # a model that draws random numbers still gets one score
        return marks_of(trained_equaliser(folder), *examples(MARKED_CLIPS, seed, held_out=True))


def _answer(folder: Path, marker: Connection) -> None:
    """The submission's process. It gets only the coloured clips, and sends coefficients or a complaint."""
    coloured = torch.tensor(marker.recv())
    torch.manual_seed(0)
    try:
        with redirect_stdout(None):
            marker.send(_coefficients(trained_equaliser(folder), coloured).numpy())
    except TvfError as error:
        marker.send(str(error))


def mark_in_process(folder: Path, seed: int, limit_s: float) -> Marks:
    """As `mark`, but in a process of its own, so that a submission that hangs or crashes costs only itself."""
    coloured, original = examples(MARKED_CLIPS, seed, held_out=True)
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("spawn").Process(target=_answer, args=(folder, theirs))
    process.start()
    theirs.close()
    try:
        ours.send(
            coloured.numpy()
        )  # too much for a pipe to hold, so the clock starts once PyTorch has loaded
        answer = ours.recv() if ours.poll(limit_s) else f"it was stopped after {limit_s:g} s"
    except (EOFError, OSError):
        answer = "its process crashed, or ran out of memory"
    finally:
        process.kill()
        process.join()
    if isinstance(answer, str):
        raise TvfError(answer)
    return _marks(torch.tensor(answer), coloured, original)


def main(
    folder: Annotated[Path, typer.Argument(help=f"A folder that holds {CODE} and {WEIGHTS}.")],
    seed: Annotated[int, typer.Option(min=0, help="Chooses the held-out clips.")] = 0,
) -> None:
    """Print a submission's score out of 100. This runs the submission's code."""
    try:
        print(mark_in_process(folder, seed, LIMIT_S))
    except TvfError as error:
        sys.exit(f"Cannot be marked: {folder}: {error}")


if __name__ == "__main__":
    typer.run(main)
