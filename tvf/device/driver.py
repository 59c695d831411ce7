"""One small program feeds sound to the C, on this machine or on an emulated board.

The program is `assets/device/driver.c`. It reads a file of frames, each with its alpha, and writes them back
denoised. On the board it also counts what each frame cost.
"""

import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from numpy.typing import ArrayLike

from tvf.device.export_c import export_c
from tvf.errors import TvfError
from tvf.filters.bands import FRAME
from tvf.models.weights import ModelName
from tvf.project import ASSETS


def call(*command: object, cwd: Path | None = None, timeout: float = 600) -> str:
    """Run a program to its end, and return what it printed.

    Compilers say a great deal when they fail. We keep the line that names the cause.
    """
    words = [str(word) for word in command]
    try:
        done = subprocess.run(
            words,
            cwd=cwd,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=timeout,
            encoding="utf-8",
            errors="replace",
        )
    except FileNotFoundError:
        raise TvfError(f"{words[0]} is not installed") from None
    except subprocess.TimeoutExpired:
        raise TvfError(f"{words[0]} did not finish in {timeout:g} s") from None
    if done.returncode:
        lines = done.stderr.strip().splitlines() or [f"exit code {done.returncode}"]
        raise TvfError(f"{words[0]} failed: {next((line for line in lines if 'error' in line), lines[0])}")
    return done.stdout


# A live model can be called in three ways. With the third, the driver plays the part of firmware whose
# controller takes some time.
CALLS = ("tvf_process", "tvf_sample", "tvf_filter")


@dataclass(frozen=True)
class Schedule:
    """Which function gets the sound. The last two fields are for `tvf_filter`."""

    function: str = "tvf_process"
    block: int = 1  # samples in each call
    late: int = 0  # `tvf_control` runs just before the block that holds this sample of the frame


WHOLE_FRAMES = Schedule()

# The two files hold the same records, laid out as the driver's struct is.
RECORD = np.dtype(
    [
        ("alpha", "f4"),
        ("sound", "f4", FRAME),
        ("instructions", "u4"),
        ("longest_filter", "u4"),
        ("control", "u4"),
    ]
)


@dataclass(frozen=True, eq=False)
class Result:
    """What came back from one run."""

    sound: np.ndarray
    frames: np.ndarray  # of RECORD; the counts are zero on a host
    state: int  # bytes
    stack: int  # bytes, or zero on a host


@dataclass(frozen=True)
class Driver:
    """A built driver, and the command that starts it in its folder."""

    folder: Path
    command: Sequence[object]

    def run(self, x: np.ndarray, alphas: ArrayLike = 1.0, schedule: Schedule = WHOLE_FRAMES) -> Result:
        """Denoise x (samples,) from a fresh state, with one alpha for each frame or one for all."""
        frames = np.zeros(-(-len(x) // FRAME), RECORD)
        frames["sound"], frames["alpha"] = np.pad(x, (0, -len(x) % FRAME)).reshape(-1, FRAME), alphas
        head = np.array([CALLS.index(schedule.function), schedule.block, schedule.late], np.int32)
        (self.folder / "job").write_bytes(head.tobytes() + frames.tobytes())
        call(*self.command, cwd=self.folder)
        written = (self.folder / "result").read_bytes()
        frames = np.frombuffer(written, RECORD, len(frames))
        state, stack = np.frombuffer(written, np.uint32, offset=frames.nbytes).tolist()
        return Result(frames["sound"].flatten()[: len(x)], frames, state, stack)


DRIVER = ASSETS / "device" / "driver.c"


def build_for_host(model: ModelName, folder: Path, single: bool = False) -> Driver:
    """Export a model into a folder, and build the driver there with `cc`."""
    export_c(model, folder, single)
    call("cc", "-std=c99", "-O2", "-I.", DRIVER, "tvf.c", "-lm", "-o", "driver", cwd=folder)
    return Driver(folder, [folder.resolve() / "driver"])


def run_on_host(model: ModelName, x: np.ndarray, alphas: ArrayLike = 1.0, single: bool = False) -> np.ndarray:
    """Export, build and run in one step."""
    with TemporaryDirectory() as folder:
        return build_for_host(model, Path(folder), single).run(x, alphas).sound
