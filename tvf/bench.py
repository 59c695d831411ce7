"""`tvf bench`: speed, as ratios measured in one run.

A time means little on another machine, or under another load. So rivals take turns, and each counts its best
round. Each benchmark imports what it needs, because `folder` and `device` also run in the light install.
"""

import os
import shutil
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import numba
import numpy as np
import soundfile
import soxr
from tqdm import tqdm

import tvf
from tvf.data.sample import sample_pair
from tvf.device import C_FAMILIES, cortex
from tvf.errors import TvfError, require, suggestion
from tvf.files import file_digest
from tvf.filters.bands import FRAME, SAMPLE_RATE, SECTIONS
from tvf.models.architecture import RAMP
from tvf.models.weights import DEFAULT_MODEL, ModelName, read_weights

if TYPE_CHECKING:
    from torch import Tensor

Task = tuple[Callable[[], object], int]  # something to time, and the samples that it gets through
NUMBA_THREADS = numba.get_num_threads()  # the size of the pool that torchlpc runs on
# A busy machine disturbs CPU time less, but Windows counts that in steps of 16 ms.
CPU_CLOCK = time.perf_counter if os.name == "nt" else time.process_time


def race(tasks: dict[str, Task], rounds: int, clock: Callable = time.perf_counter) -> Iterator[str]:
    """A line for each task: seconds of audio a second in its best round, and the ratio to the first task."""
    speeds = dict.fromkeys(tasks, 0.0)
    for _ in tqdm(range(rounds), "Timing", leave=False, disable=None):
        for name, (task, samples) in tasks.items():
            began = clock()
            task()
            speeds[name] = max(speeds[name], samples / SAMPLE_RATE / max(clock() - began, 1e-9))
    first = next(iter(speeds))
    for name, speed in speeds.items():
        yield f"  {name:<32}{speed:>9.2f} s/s {speed / speeds[first]:>8.2f} x {first}"


def _use_threads(count: int) -> None:
    import torch
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)
    numba.set_num_threads(min(count, NUMBA_THREADS))
    torch.set_num_threads(count)


def _cascade_inputs(batch: int, sections: int, samples: int, frame: int = FRAME) -> "tuple[Tensor, Tensor]":
    import torch

    from tvf.filters.rbj import peaking

    generator = torch.Generator().manual_seed(0)
    gains_db = torch.randn(batch, samples // frame, sections, generator=generator)
    x = torch.randn(batch, samples, dtype=torch.float64, generator=generator)
    return x.requires_grad_(), peaking(gains_db, torch.logspace(3, 4, sections), 1).requires_grad_()


def _both_ways(function: "Callable[..., Tensor]", x: "Tensor", *coefficients: "Tensor") -> Task:
    """One forward and one backward pass. The task returns the gradient of the sound."""
    from torch.autograd import grad

    def task() -> "Tensor":
        y = function(x, *coefficients)
        return grad(y, (x, *coefficients), y.detach())[0]

    return task, x.numel()


def _against_philtorch() -> Iterator[str]:
    """philtorch has no time-varying cascade, so its `lfilter` runs one section after another."""
    import torch
    from torch.nn.functional import interpolate
    from torch.testing import assert_close

    from tvf.filters.equaliser import HOP
    from tvf.filters.rbj import peaking

    try:
        from philtorch.lpv import lfilter
    except (ImportError, OSError) as error:  # each of its wheels loads beside one release of PyTorch
        yield f"philtorch was not timed ({str(error).splitlines()[0]}); to compare: pip install philtorch"
        return

    def split(sos: "Tensor") -> "list[Tensor]":
        return [half for each in sos.unbind(2) for half in (each[..., :3], each[..., 4:])]

    def theirs(backend: str, x: "Tensor", *halves: "Tensor") -> "Tensor":
        frame = x.shape[1] // halves[0].shape[1]
        for b, a in zip(halves[::2], halves[1::2]):  # it wants coefficients for every sample
            b, a = (half[:, :, None].expand(-1, -1, frame, -1).flatten(1, 2) for half in (b, a))
            x = lfilter(b, a, x, form="df1", backend=backend)
        return x

    for frame, batch, sections in product((FRAME, 1), (1, 16), (1, 6, SECTIONS)):
        yield f"Against philtorch: frame {frame}, batch {batch}, {sections} sections"
        x, sos = _cascade_inputs(batch, sections, 24 * FRAME, frame)
        halves = [half.clone().requires_grad_() for half in split(sos.detach())]
        tasks = {name: _both_ways(partial(theirs, name), x, *halves) for name in ("torchlpc", "ssm")}
        tasks["ours"] = _both_ways(tvf.filter_cascade, x, sos)
        for task, _ in tasks.values():
            assert_close(task(), tasks["ours"][0]())
        yield from race(tasks, 7, CPU_CLOCK)

    def designed(backend: str, x: "Tensor", *knobs: "Tensor") -> "Tensor":
        gain_db, freq_hz, q = (interpolate(knob.mT, x.shape[1] // HOP, mode="linear").mT for knob in knobs)
        return theirs(backend, x, *split(peaking(gain_db, freq_hz, q).float()))

    yield f"equalise, design included: float32, knobs every {FRAME} samples, batch 8, 6 sections, 2 s"
    x = torch.randn(8, 188 * FRAME, requires_grad=True)
    knobs = [(low + low * torch.rand(8, 188, 6)).requires_grad_() for low in (3, 1_000, 1)]
    tasks = {name: _both_ways(partial(designed, name), x, *knobs) for name in ("torchlpc", "ssm")}
    yield from race(tasks | {"ours": _both_ways(tvf.equalise, x, *knobs)}, 5, CPU_CLOCK)


def cascade(model: ModelName, samples: int = 188 * FRAME) -> Iterator[str]:
    """The fused kernel against the systolic layout, on a lone clip, and against philtorch if that is installed."""
    yield f"Cascade, forward and backward, float64, one thread: {SECTIONS} sections, batch 16, 2 s"
    inputs = _cascade_inputs(16, SECTIONS, samples)
    backends = {name: partial(tvf.filter_cascade, backend=name) for name in ("systolic", "fused")}
    for backend in backends.values():  # so that no round includes compiling
        _both_ways(backend, *_cascade_inputs(2, 2, 2 * FRAME))[0]()
    yield from race({name: _both_ways(each, *inputs) for name, each in backends.items()}, 2, CPU_CLOCK)
    for sections in (6, SECTIONS):
        yield f"A lone clip against a batch, with {sections} sections"
        lone = _both_ways(tvf.filter_cascade, *_cascade_inputs(1, sections, samples))
        batch = _both_ways(tvf.filter_cascade, *_cascade_inputs(16, sections, samples))
        yield from race({"a lone clip": lone, "a batch of 16": batch}, 15, CPU_CLOCK)
    yield from _against_philtorch()


def training(model: ModelName) -> Iterator[str]:
    """Whole training steps: mixing, model, loss and update."""
    from tvf.data.corpora import load_corpus
    from tvf.data.mixing import Mixer
    from tvf.models.loading import build_model
    from tvf.training.recipe import Recipe
    from tvf.training.step import train_step

    yield f"Training the paper's model, whole steps: batch 64, 2 s, {os.cpu_count()} threads"
    pools = load_corpus(["sample"], ["sample"]).train
    tasks: dict[str, Task] = {}
    for name, augment in {"the paper's mixing": False, "with augmentation": True}.items():
        recipe = Recipe(augment=augment, synthetic_noise=augment)
        network = build_model(recipe.architecture)
        mixer = Mixer(pools, recipe.seconds, 0, augment, augment)
        step = partial(train_step, network, recipe.optimisers(network), recipe, mixer, 0)
        tasks[name] = (step, recipe.batch * mixer.length)
    _use_threads(os.cpu_count() or 1)
    yield from race(tasks, 4)


def hearing(model: ModelName) -> Iterator[str]:
    """Our HASPI and HASQI against stock pyclarity's."""
    from clarity.evaluator.haspi import haspi_v2
    from clarity.evaluator.hasqi import hasqi_v2

    from tvf.hearing.audiograms import STANDARD
    from tvf.hearing.protocols import AUDIOMETRIC_HZ, hearing_scores

    yield "HASPI and HASQI together, one thread"
    noisy, clean = (x.astype(float) for x in sample_pair())
    audiogram = STANDARD["moderate"].resample(AUDIOMETRIC_HZ)
    arguments = (clean, SAMPLE_RATE, noisy, SAMPLE_RATE, audiogram)
    tasks: dict[str, Task] = {
        "pyclarity": (lambda: (haspi_v2(*arguments), hasqi_v2(*arguments)), len(clean)),
        "ours": (lambda: hearing_scores(clean, [noisy], audiogram, "default"), len(clean)),
        "ours, of six": (lambda: hearing_scores(clean, [noisy] * 6, audiogram, "default"), 6 * len(clean)),
    }
    yield from race(tasks, 2)


def inference(model: ModelName) -> Iterator[str]:
    """The denoiser against as many fixed filters as the paper's model has, and against the baselines."""
    from scipy.signal import sosfilt

    from tvf.evaluation.scores import BASELINES
    from tvf.evaluation.scoring import baseline_system

    streams = read_weights(model).architecture.family in C_FAMILIES  # the others look ahead
    seconds = 30 if streams else 120  # several pieces, so that their overlaps count
    yield f"Denoising {seconds} s with '{Path(model).name}', one thread"
    audio = np.resize(sample_pair()[0], seconds * SAMPLE_RATE // FRAME * FRAME)
    sos = _cascade_inputs(1, SECTIONS, FRAME)[1][0, 0].detach().numpy()
    tasks: dict[str, Task] = {
        "sosfilt": (lambda: sosfilt(sos, audio), len(audio)),
        "denoise": (lambda: tvf.denoise(audio, SAMPLE_RATE, model=model), len(audio)),
    }
    for rate in (16_000, 44_100):
        other = soxr.resample(audio, SAMPLE_RATE, rate)
        tasks[f"denoise, {rate / 1000:g} kHz"] = (partial(tvf.denoise, other, rate, model=model), len(audio))
    times_ms = []

    def in_blocks(stream: "tvf.Stream") -> None:
        for block in audio.reshape(-1, FRAME):
            began = time.perf_counter()
            stream.process(block)
            times_ms.append(1e3 * (time.perf_counter() - began))

    if streams:
        tasks["Stream, 512-sample blocks"] = (partial(in_blocks, tvf.Stream(model=model)), len(audio))
    with TemporaryDirectory() as folder:
        if streams and shutil.which("cc"):
            driver = cortex.build_for_host(model, Path(folder))
            driver.run(audio)  # which leaves the sound in a file, for the timed runs to read
            tasks["exported C, -O2"] = (lambda: cortex.call(*driver.command, cwd=driver.folder), len(audio))
        elif streams:
            yield "  the C is not timed: there is no cc"
        for name, label in BASELINES.items():
            if (system := baseline_system(name)) and system.process:
                tasks[label] = (partial(system.process, audio[: 30 * SAMPLE_RATE]), 30 * SAMPLE_RATE)
            else:
                yield f"  {label} is not timed; run: tvf data download baselines"
        yield from race(tasks, 5)
    if times_ms:
        median, slowest = np.percentile(times_ms, [50, 99.9])
        yield f"  Stream's frame time: median {median:.3f} ms, 99.9th percentile {slowest:.3f} ms"


def folder(model: ModelName, files: int = 500, rounds: int = 3) -> Iterator[str]:
    """The default number of jobs against one. It times whole commands, so it needs idle cores."""
    read_weights(model)  # a wrong name fails here, and not in another process
    yield f"Denoising {files} WAV files of 3 s with '{Path(model).name}'"
    samples = 3 * SAMPLE_RATE
    noisy = np.resize(sample_pair()[0], samples)
    with TemporaryDirectory() as inputs, TemporaryDirectory() as alone, TemporaryDirectory() as shared:
        for number in range(files):
            soundfile.write(Path(inputs, f"{number:03}.wav"), np.roll(noisy, 997 * number), SAMPLE_RATE)
        command = (sys.executable, "-m", "tvf", "denoise", "--overwrite", "--model", model, inputs)
        tasks: dict[str, Task] = {
            "--jobs 1": (lambda: cortex.call(*command, alone, "--jobs", 1), files * samples),
            "the default": (lambda: cortex.call(*command, shared), files * samples),
        }
        yield from race(tasks, rounds)
        digests = {tuple(map(file_digest, sorted(Path(each).iterdir()))) for each in (alone, shared)}
    yield f"  The outputs {'are identical' if len(digests) == 1 else 'DIFFER'}"


def late(model: ModelName) -> Iterator[str]:
    """The scores of a live model's C when `tvf_control` takes time. The default model stands for `live`."""
    from tvf.data.testsets import mixtures
    from tvf.evaluation.metrics import estoi, pesq, si_sdr
    from tvf.hearing.audiograms import STANDARD
    from tvf.hearing.protocols import hearing_scores

    model = "live" if model == DEFAULT_MODEL else model
    if not getattr(read_weights(model).architecture, "live", False):
        raise TvfError(f"{model} is not a live model, so it has no tvf_control")
    # The filter takes up gains at the next quarter of a frame, so the middle of a quarter stands for all of it.
    part = FRAME // len(RAMP)
    delays = range(0, FRAME + 1, part)
    schedules = [cortex.Schedule("tvf_filter", part // 2, max(delay - part // 2, 0)) for delay in delays]
    labels = ["Unprocessed", *(f"{1e3 * delay / SAMPLE_RATE:.1f} ms" for delay in delays)]
    items = mixtures(["librispeech-dev"], ["berlin", "blanket", "ambient"], 30)
    scores: dict[str, list[list[float]]] = {label: [] for label in labels}
    with TemporaryDirectory() as folder:
        driver = cortex.build_for_host(model, Path(folder))
        for item in tqdm(items, "Scoring", leave=False, disable=None):
            clean, noisy = item.read()
            outputs = [noisy, *(driver.run(noisy, 1, schedule).sound for schedule in schedules)]
            heard = hearing_scores(clean, outputs, STANDARD["moderate"], "calibrated")
            for rows, y, ear in zip(scores.values(), outputs, heard):
                rows.append([pesq(clean, y), estoi(clean, y), si_sdr(clean, y), ear["haspi"], ear["hasqi"]])
    yield f"'{Path(model).name}' with late gains: {len(items)} validation mixtures; calibrated, moderate loss"
    yield "  Late by          PESQ    eSTOI   SI-SDR    HASPI    HASQI"
    for label, rows in scores.items():
        yield f"  {label:<12}" + "".join(f"{value:>9.3f}" for value in np.mean(rows, axis=0))


BENCHMARKS = {each.__name__: each for each in (cascade, training, hearing, inference, folder, late)}
BENCHMARKS["device"] = cortex.report


def run(names: Sequence[str], model: ModelName) -> Iterator[str]:
    """The lines of the named benchmarks. With no name, all but `late` run, and `device` if it has its tools."""
    for name in names:
        if name not in BENCHMARKS:
            raise TvfError(f"unknown benchmark '{name}'; {suggestion(name, BENCHMARKS)}")
    for name in names or [name for name in BENCHMARKS if name != "late"]:
        if name not in ("folder", "device"):
            require("reproduce")
            _use_threads(1)
        if name == "device" and not names and (missing := cortex.missing_packages()):
            yield f"The device was not measured; it needs {', '.join(missing)}"
        else:
            yield from BENCHMARKS[name](model)
