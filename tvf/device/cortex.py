"""Runs the exported C, on this machine or on an emulated Cortex-M4F, where it counts instructions and bytes.

`assets/device/driver.c` reads a file of frames, each with its alpha, and writes them back denoised.

QEMU can tie its clock to the number of instructions that it has run, so a timer on the emulated board counts
them, and every run gives the same count. An instruction is not a cycle: a real M4F takes two for a load and
fourteen for a division, and waits for its flash. Nor does a count say anything about power.
"""

import shutil
import subprocess
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import soxr
from numpy.typing import ArrayLike

from tvf.data.sample import sample_pair
from tvf.device.export_c import c_files, parts_of, write_together
from tvf.errors import TvfError
from tvf.filters.bands import FRAME, SAMPLE_RATE
from tvf.models.weights import ModelName
from tvf.project import ASSETS
from tvf.runtime.engine import load_engine

DRIVER = ASSETS / "device" / "driver.c"
CALLS = ("tvf_process", "tvf_sample", "tvf_filter")  # in the order of the driver's numbers for them
COUNTS = [("instructions", "u4"), ("longest_filter", "u4"), ("control", "u4")]
GCC = "arm-none-eabi-gcc"
QEMU = "qemu-system-arm"
COMPILE = (GCC, "-O2", "-mcpu=cortex-m4", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard")
# Semihosting lets the program on the board open the files in its folder.
EMULATE = (QEMU, "-M", "mps2-an386", "-nic", "none", "-nographic", "-semihosting", "-icount", "shift=0")
TIMEOUT_S = 600


def call(*command: object, cwd: Path | None = None) -> str:
    """Run a program to its end, and return what it printed. If it fails, keep the line that names the cause."""
    words = [str(word) for word in command]
    try:
        done = subprocess.run(words, cwd=cwd, input=b"", capture_output=True, timeout=TIMEOUT_S)
    except FileNotFoundError:
        raise TvfError(f"{words[0]} is not installed") from None
    except subprocess.TimeoutExpired:
        raise TvfError(f"{words[0]} did not finish in {TIMEOUT_S} s") from None
    if done.returncode:
        lines = done.stderr.decode(errors="replace").strip().splitlines() or [f"exit code {done.returncode}"]
        raise TvfError(f"{words[0]} failed: {next((line for line in lines if 'error' in line), lines[0])}")
    return done.stdout.decode(errors="replace")


@dataclass(frozen=True)
class Schedule:
    """Which function gets the sound. With `tvf_filter`, the driver plays firmware whose controller takes time."""

    function: str = "tvf_process"
    block: int = 1  # samples in each call
    late: int = 0  # `tvf_control` runs just before the block that holds this sample of the frame


@dataclass(frozen=True, eq=False)
class Result:
    """What came back from one run."""

    sound: np.ndarray
    frames: np.ndarray  # the driver's struct for each; the counts are zero on a host
    state: int  # bytes
    stack: int  # bytes, or zero on a host


@dataclass(frozen=True)
class Driver:
    """A built driver, and the command that starts it in its folder."""

    folder: Path
    command: Sequence[object]
    frame: int = FRAME  # samples

    def run(self, x: np.ndarray, alphas: ArrayLike = 1.0, schedule: Schedule = Schedule()) -> Result:
        """Denoise x (samples,) or (samples, 2) from a fresh state, with one alpha for each frame or one for all."""
        padded = np.pad(x.reshape(len(x), -1), [(0, -len(x) % self.frame), (0, 0)])
        sound = padded.reshape(-1, self.frame, x.ndim).swapaxes(1, 2)
        frames = np.zeros(len(sound), [("alpha", "f4"), ("sound", "f4", sound.shape[1:]), *COUNTS])
        frames["sound"] = sound
        frames["alpha"] = alphas
        head = np.array([CALLS.index(schedule.function), schedule.block, schedule.late], np.int32)
        (self.folder / "job").write_bytes(head.tobytes() + frames.tobytes())
        call(*self.command, cwd=self.folder)
        written = (self.folder / "result").read_bytes()
        frames = np.frombuffer(written, frames.dtype, len(frames))
        state, stack = np.frombuffer(written, np.uint32, offset=frames.nbytes).tolist()
        y = frames["sound"].swapaxes(1, 2).reshape(-1, *x.shape[1:])
        return Result(y[: len(x)].copy(), frames, state, stack)


def build_for_host(model: ModelName, folder: Path, rate: int = SAMPLE_RATE) -> Driver:
    """Export a model into a folder, and build the driver there with `cc`."""
    write_together(c_files(model, folder, rate=rate))
    call("cc", "-std=c99", "-O2", "-I.", DRIVER, "tvf.c", "-lm", "-o", "driver", cwd=folder)
    return Driver(folder, [folder.resolve() / "driver"], load_engine(model, rate).frame)


def missing_packages() -> list[str]:
    """The Debian packages that the emulated board needs and cannot find."""
    compiler = shutil.which(GCC)
    # When asked for a file that it lacks, the compiler gives back the bare name.
    library = compiler and Path(call(GCC, "-print-file-name=rdimon.specs").strip()).is_absolute()
    found = {"gcc-arm-none-eabi": compiler, "libnewlib-arm-none-eabi": library, QEMU: shutil.which(QEMU)}
    return [package for package, there in found.items() if not there]


def build_for_board(
    model: ModelName, folder: Path, single: bool = False, main: Path = DRIVER, rate: int = SAMPLE_RATE
) -> Driver:
    """Export a model into a folder, and build `tvf.o` and the driver, or another `main`, for the board."""
    if missing := " ".join(missing_packages()):
        raise TvfError(f"the emulated device needs more packages; on Debian or Ubuntu: apt install {missing}")
    write_together(c_files(model, folder, single, rate=rate))
    call(*COMPILE, "-c", "tvf.c", cwd=folder)
    start = ("-DBOARD", DRIVER.with_name("board.c"), "--specs=rdimon.specs", "-Wl,--section-start=.vectors=0")
    call(*COMPILE, *start, "-I.", "-I", DRIVER.parent, main, "tvf.o", "-lm", "-o", "driver.elf", cwd=folder)
    return Driver(folder, (*EMULATE, "-kernel", "driver.elf"), load_engine(model, rate).frame)


def _flash_and_static_ram(folder: Path) -> tuple[int, int]:
    """To weigh the denoiser we link it alone, with whatever it draws from the libraries and without the driver."""
    alone = ("-nostartfiles", "--specs=nano.specs", "-Wl,--entry=tvf_init")
    call(*COMPILE, *alone, "tvf.o", "-lm", "-o", "alone.elf", cwd=folder)
    sizes = call("arm-none-eabi-size", "alone.elf", cwd=folder).splitlines()[1]
    code, data, zeroed = map(int, sizes.split()[:3])
    return code + data, data + zeroed


@dataclass(frozen=True)
class DeviceCost:
    """The cost of one model. Counts are of emulated instructions, and sizes are in bytes."""

    instructions_per_second: float  # through `tvf_process`, with alpha at rest
    worst_frame: int  # with alpha at rest or moving
    flash: int  # code and weights, with what they use of libm and libc
    ram: int  # the state of each ear, and the libraries' variables
    stack: int
    compiler: str
    # The rest are for a live model.
    sampled_per_second: float | None = None  # through `tvf_sample`
    worst_interrupt: int | None = None  # `tvf_filter` on one sample
    worst_control: int | None = None  # `tvf_control`


def _per_second(result: Result, rate: int) -> float:
    return float(result.frames["instructions"].mean()) * rate / result.frames["sound"].shape[-1]


def measure(model: ModelName, single: bool = False, rate: int = SAMPLE_RATE) -> DeviceCost:
    """Run a model on the embedded sample, on the emulated board. `single` and `rate` are as in `c_files`.

    The worst frame is one in which alpha has moved, since the sections then glide in finer steps. Doubles are
    so slow to emulate that they get only the sample's first third of a second.
    """
    parts = parts_of(model, rate)
    sound = soxr.resample(sample_pair()[0], SAMPLE_RATE, rate)
    if parts.ears == 2:
        sound = np.column_stack([sound, np.roll(sound, 4)])
    if parts.family == "paper" and not single:
        sound = sound[: 32 * FRAME]
    alphas = np.resize([1.0, 0.5], 16)
    with TemporaryDirectory() as folder:
        board = build_for_board(model, Path(folder), single, rate=rate)
        opening = sound[: len(alphas) * board.frame]
        steady = board.run(sound)
        moving = board.run(opening, alphas)
        flash, variables = _flash_and_static_ram(board.folder)
        cost = DeviceCost(
            instructions_per_second=_per_second(steady, rate),
            worst_frame=max(int(run.frames["instructions"].max()) for run in (steady, moving)),
            flash=flash,
            ram=steady.state + variables,
            stack=max(steady.stack, moving.stack),
            compiler=f"{GCC} {call(GCC, '-dumpversion').strip()}",
        )
        if not parts.sizes["LIVE"]:
            return cost
        split = board.run(opening, alphas, Schedule("tvf_filter")).frames
        return replace(
            cost,
            sampled_per_second=_per_second(board.run(sound, 1.0, Schedule("tvf_sample")), rate),
            worst_interrupt=int(split["longest_filter"].max()),
            worst_control=int(split["control"].max()),
        )


def _lines(cost: DeviceCost) -> Iterator[str]:
    rows = [
        ("tvf_process", cost.instructions_per_second, 1e6, "M instructions a second"),
        ("its worst frame", cost.worst_frame, 1e3, "k instructions"),
        ("tvf_sample", cost.sampled_per_second, 1e6, "M instructions a second"),
        ("tvf_filter, worst sample", cost.worst_interrupt, 1e3, "k instructions"),
        ("tvf_control, worst call", cost.worst_control, 1e3, "k instructions"),
        ("flash", cost.flash, 1e3, "kB"),
        ("RAM", cost.ram, 1e3, "kB"),
        ("stack", cost.stack, 1e3, "kB"),
    ]
    for name, value, scale, unit in rows:
        if value is not None:
            yield f"  {name:<26}{value / scale:>8.1f} {unit}"


def report(model: ModelName) -> Iterator[str]:
    """The lines of `tvf bench device`: at 48 kHz, and then at 16 kHz or, for the paper's family, with `--float`."""
    other = (True, SAMPLE_RATE) if parts_of(model).family == "paper" else (False, 16_000)
    for single, rate in ((False, SAMPLE_RATE), other):
        cost = measure(model, single, rate)
        label = "with --float" if single else f"at {rate // 1000} kHz"
        yield f"'{Path(model).name}' {label} on a Cortex-M4F under QEMU, {cost.compiler} at -O2"
        yield from _lines(cost)
    yield "These are emulated instructions. They are not cycles, and they say nothing of power."
