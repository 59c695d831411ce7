"""What the exported C costs on a microcontroller, in instructions and bytes.

QEMU can tie its clock to the number of instructions that it has run, so a timer on the emulated board counts
them, and every run gives the same count. An instruction is not a cycle: a real M4F takes two for a load and
fourteen for a division, and waits for its flash. Nor does a count say anything about power.
"""

import shutil
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from tvf.data.sample import sample_pair
from tvf.device.c_parts import EXPORTS, parts_of
from tvf.device.driver import DRIVER, Driver, Result, Schedule, call
from tvf.device.export_c import export_c
from tvf.errors import TvfError
from tvf.filters.bands import FRAME, SAMPLE_RATE
from tvf.models.weights import ModelName, read_weights

# The C library is a package apart from the compiler. When asked for a file that it lacks, the compiler gives
# back the bare name.
GCC, QEMU = "arm-none-eabi-gcc", "qemu-system-arm"


def missing_packages() -> list[str]:
    """The Debian packages that `measure` needs and cannot find."""
    compiler = bool(shutil.which(GCC))
    found = {
        "gcc-arm-none-eabi": compiler,
        "libnewlib-arm-none-eabi": compiler
        and Path(call(GCC, "-print-file-name=rdimon.specs").strip()).is_absolute(),
        "qemu-system-arm": shutil.which(QEMU),
    }
    return [package for package, there in found.items() if not there]


def require_tools() -> None:
    """Raise, with the command that mends it, if a package is missing."""
    if missing := missing_packages():
        raise TvfError(
            f"the emulated device needs more packages; on Debian or Ubuntu: apt install {' '.join(missing)}"
        )


# The options are plain `-O2` and the processor's name. *Semihosting* lets the program on the board open the
# files in its folder.
COMPILE = (GCC, "-O2", "-mcpu=cortex-m4", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard")
EMULATE = (QEMU, "-M", "mps2-an386", "-nic", "none", "-nographic", "-semihosting", "-icount", "shift=0")


def build_for_board(model: ModelName, folder: Path, single: bool = False, main: Path = DRIVER) -> Driver:
    """Export a model into a folder, and build `tvf.o` and the driver, or another `main`, for the board."""
    require_tools()
    export_c(model, folder, single)
    call(*COMPILE, "-c", "tvf.c", cwd=folder)
    start = ("-DBOARD", DRIVER.with_name("board.c"), "--specs=rdimon.specs", "-Wl,--section-start=.vectors=0")
    call(*COMPILE, *start, "-I.", "-I", DRIVER.parent, main, "tvf.o", "-lm", "-o", "driver.elf", cwd=folder)
    return Driver(folder, (*EMULATE, "-kernel", "driver.elf"))


def _flash_and_static_ram(folder: Path) -> tuple[int, int]:
    """To weigh the denoiser we link it alone, with whatever it draws from the libraries and without the driver."""
    alone = ("-nostartfiles", "--specs=nano.specs", "-Wl,--entry=tvf_process")
    call(*COMPILE, *alone, "tvf.o", "-lm", "-o", "alone.elf", cwd=folder)
    code, data, zeroed = map(
        int, call("arm-none-eabi-size", "alone.elf", cwd=folder).splitlines()[1].split()[:3]
    )
    return code + data, data + zeroed


@dataclass(frozen=True)
class DeviceCost:
    """The cost of one model. Counts are of emulated instructions, and sizes are in bytes."""

    instructions_per_second: float  # through `tvf_process`, with alpha at rest
    worst_frame: int  # with alpha at rest or moving
    flash: int  # code and weights, with what they use of libm and libc
    ram: int  # one state, and the libraries' variables
    stack: int
    compiler: str
    # The rest are for a live model.
    sampled_per_second: float | None = None  # through `tvf_sample`
    worst_interrupt: int | None = None  # `tvf_filter` on one sample
    worst_control: int | None = None  # `tvf_control`


def _per_second(result: Result) -> float:
    return float(result.frames["instructions"].mean()) * SAMPLE_RATE / FRAME


def measure(model: ModelName, single: bool = False) -> DeviceCost:
    """Run a model on the embedded sample, on the emulated board. `single` is as in `export_c`.

    A frame in which alpha has moved costs more, because the sections then glide in finer steps. A short
    second run, with a new alpha in every frame, finds that worst case. Doubles are so slow to emulate that
    they get only the sample's first third of a second.
    """
    shape, alphas = read_weights(model).architecture, np.resize([1.0, 0.5], 16)
    sound = sample_pair()[0][: None if single or not EXPORTS[parts_of(model).family].double else 32 * FRAME]
    opening = sound[: len(alphas) * FRAME]
    with TemporaryDirectory() as folder:
        board = build_for_board(model, Path(folder), single)
        runs = steady, _ = board.run(sound), board.run(opening, alphas)
        flash, variables = _flash_and_static_ram(board.folder)
        cost = DeviceCost(
            instructions_per_second=_per_second(steady),
            worst_frame=max(int(run.frames["instructions"].max()) for run in runs),
            flash=flash,
            ram=steady.state + variables,
            stack=max(run.stack for run in runs),
            compiler=f"{GCC} {call(GCC, '-dumpversion').strip()}",
        )
        if not shape.live:
            return cost
        split = board.run(opening, alphas, Schedule("tvf_filter")).frames
        return replace(
            cost,
            sampled_per_second=_per_second(board.run(sound, 1.0, Schedule("tvf_sample"))),
            worst_interrupt=int(split["longest_filter"].max()),
            worst_control=int(split["control"].max()),
        )


def _lines(cost: DeviceCost) -> Iterator[str]:
    millions, count, size = "M instructions a second", "instructions", "kB"
    rows = [
        ("tvf_process", cost.instructions_per_second, 1e6, millions),
        ("its worst frame", cost.worst_frame, 1e3, f"k {count} in {1e3 * FRAME / SAMPLE_RATE:.1f} ms"),
        ("tvf_sample", cost.sampled_per_second, 1e6, millions),
        ("tvf_filter, worst sample", cost.worst_interrupt, 1e3, f"k {count}"),
        ("tvf_control, worst call", cost.worst_control, 1e3, f"k {count}"),
        ("flash", cost.flash, 1e3, size),
        ("RAM", cost.ram, 1e3, size),
        ("stack", cost.stack, 1e3, size),
    ]
    return (
        f"  {name:<26}{value / scale:>8.1f} {unit}" for name, value, scale, unit in rows if value is not None
    )


def report(model: ModelName) -> Iterator[str]:
    """The lines of `tvf bench device`. The paper's family is measured with and without `--float`."""
    for single in (True, False) if EXPORTS[parts_of(model).family].double else (False,):
        cost = measure(model, single)
        yield f"'{Path(model).name}'{' with --float' * single} on a Cortex-M4F under QEMU, {cost.compiler} at -O2"
        yield from _lines(cost)
    yield "These are emulated instructions. They are not cycles, and they say nothing of power."
