"""Speed, as ratios measured in one run.

A time means little on another machine, or on the same one under another load. So each benchmark runs its
rivals in turn, in one process, and reports the ratio of their best rounds.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib.metadata import version
from itertools import product
from pathlib import Path
from typing import Any

import numba
import numpy as np
import soundfile
import torch
from clarity.evaluator.haspi import haspi_v2
from clarity.evaluator.hasqi import hasqi_v2
from scipy.signal import sosfilt
from threadpoolctl import threadpool_limits
from torch import Tensor
from tqdm import tqdm

from tvf.data.corpora import load_corpus
from tvf.data.mixing import Mixer
from tvf.data.sample import sample_pair
from tvf.data.testsets import mixtures
from tvf.device.cortex import Schedule, build_for_host
from tvf.device.export_c import export_c
from tvf.errors import TvfError
from tvf.evaluation.metrics import estoi, pesq, si_sdr
from tvf.evaluation.scores import BASELINES
from tvf.evaluation.scoring import baseline_system
from tvf.files import file_digest
from tvf.filters.backends import filter_cascade
from tvf.filters.bands import FRAME, SAMPLE_RATE, SECTIONS
from tvf.filters.rbj import equaliser, peaking
from tvf.hearing.audiograms import STANDARD
from tvf.hearing.protocols import AUDIOMETRIC_HZ, hearing_scores
from tvf.models.loading import build_model
from tvf.models.paper import to_knobs
from tvf.models.weights import DEFAULT_MODEL, ModelName, read_weights
from tvf.runtime.denoise import denoise
from tvf.runtime.denoise_file import available_cores
from tvf.runtime.plus import PART
from tvf.runtime.stream import Stream
from tvf.training.loop import train_step
from tvf.training.recipe import Recipe

# How much faster `tvf denoise` does many short files on every core than on one. This is `tvf bench folder`.
# It times whole commands, start-up included, so it needs idle cores.


def _seconds(source: Path, target: Path, *flags: str) -> float:
    began = time.perf_counter()
    command = [sys.executable, "-m", "tvf", "denoise", str(source), str(target), *flags]
    if (done := subprocess.run(command, capture_output=True, check=False)).returncode:
        raise TvfError(done.stderr.decode(errors="replace").strip().removeprefix("tvf: "))
    return time.perf_counter() - began


def folder(model: ModelName, files: int = 500, clip_s: int = 3, rounds: int = 3) -> Iterator[str]:
    """The default number of jobs against one, on WAV files. The two take turns, and each counts its best round."""
    yield f"Denoising {files} WAV files of {clip_s} s with '{Path(model).name}', on {available_cores()} cores"
    rivals, noisy = {"--jobs 1": ["--jobs", "1"], "default": []}, sample_pair()[0]
    best, digests = dict.fromkeys(rivals, np.inf), set()
    with tempfile.TemporaryDirectory() as inputs:
        for number in range(files):
            clip = np.resize(np.roll(noisy, 997 * number), clip_s * SAMPLE_RATE)
            soundfile.write(Path(inputs, f"{number:03}.wav"), clip, SAMPLE_RATE)
        for name, flags in [*rivals.items()] * rounds:
            with tempfile.TemporaryDirectory() as outputs:
                best[name] = min(
                    best[name], _seconds(Path(inputs), Path(outputs), "--model", str(model), *flags)
                )
                digests.add(tuple(map(file_digest, sorted(Path(outputs).iterdir()))))
    for name, seconds in best.items():
        yield f"  {name:<38}{seconds:>9.2f} s {seconds / best['--jobs 1']:>10.2f} x the time of one job"
    yield f"  The outputs {'are identical' if len(digests) == 1 else 'DIFFER'}"


def speeds(
    tasks: dict[str, Callable[[], object]],
    seconds: float,
    rounds: int = 3,
    clock: Callable[[], float] = time.perf_counter,
) -> dict[str, float]:
    """Seconds of audio a second for each task: its best round. Tasks take turns, so all meet the same load."""
    best = dict.fromkeys(tasks, 0.0)
    for _ in range(rounds):
        for name, task in tasks.items():
            began = clock()
            task()
            best[name] = max(best[name], seconds / max(clock() - began, 1e-9))
    return best


def _ratios(measured: dict[str, float], unit: str) -> Iterator[str]:
    for name, speed in measured.items():
        yield f"  {name:<38}{speed:>9.2f} s/s {speed / measured[unit]:>8.2f} x {unit}"


@contextmanager
def _threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads(), numba.get_num_threads()  # torchlpc runs on numba's pool
    with threadpool_limits(1):
        numba.set_num_threads(min(count, before[1]))
        torch.set_num_threads(count)
        try:
            yield
        finally:
            numba.set_num_threads(before[1])
            torch.set_num_threads(before[0])


def _random_sos(*shape: int) -> torch.Tensor:
    return equaliser(
        *to_knobs(0.4 + 0.2 * torch.rand(*shape, 3 * SECTIONS, generator=torch.Generator().manual_seed(0)))
    )


# Every row is one forward and one backward pass on one thread, with gradients for the sound and for the
# coefficients. We count CPU time, which a busy machine disturbs less. Windows counts that in steps of 16 ms,
# which is too coarse, so there we use the wall clock.
CPU_CLOCK = time.perf_counter if os.name == "nt" else time.process_time


def _cascade_inputs(batch: int, sections: int, samples: int, frame: int) -> tuple[Tensor, Tensor]:
    generator = torch.Generator().manual_seed(0)
    gains_db = torch.randn(batch, samples // frame, sections, generator=generator)
    x = torch.randn(batch, samples, dtype=torch.float64, generator=generator)
    return x.requires_grad_(), peaking(gains_db, torch.logspace(3, 4, sections), 1).requires_grad_()


def _both_ways(function: Callable[..., Tensor], x: Tensor, *coefficients: Tensor) -> Tensor:
    y = function(x, *coefficients)
    return torch.autograd.grad(y, (x, *coefficients), y.detach())[0]


def _against_systolic() -> Iterator[str]:
    yield f"Cascade, forward and backward: batch 16, {SECTIONS} sections, 2 s, float64 arithmetic, one thread"
    backends = {name: partial(filter_cascade, backend=name) for name in ("fused", "systolic")}
    for backend in backends.values():
        _both_ways(backend, *_cascade_inputs(2, 2, 2 * FRAME, FRAME))
    x, sos = _cascade_inputs(16, SECTIONS, 188 * FRAME, FRAME)
    tasks: dict[str, Callable[[], object]] = {
        name: partial(_both_ways, backend, x, sos) for name, backend in backends.items()
    }
    yield from _ratios(speeds(tasks, x.numel() / SAMPLE_RATE, 2, CPU_CLOCK), "systolic")


def _lone_clip() -> Iterator[str]:
    yield "A lone clip of 2 s, against a clip in a batch of 16"
    for sections in (6, SECTIONS):
        tasks: dict[str, Callable[[], object]] = {
            name: partial(_both_ways, filter_cascade, *_cascade_inputs(batch, sections, 188 * FRAME, FRAME))
            for name, batch in (("lone", 1), ("batch", 16))
        }
        measured = speeds(tasks, 188 * FRAME / SAMPLE_RATE, 15, CPU_CLOCK)
        lone, batch = measured["lone"], 16 * measured["batch"]
        yield f"  {sections:>2} sections: {lone:.0f} s/s alone, {batch:.0f} in the batch; it costs {batch / lone:.1f} x"


def _philtorch_cascade(backend: str, x: Tensor, *halves: Tensor) -> Tensor:
    """[philtorch](https://github.com/yoyolicoris/philtorch) is a library of differentiable filters. It has no
    time-varying cascade, so we call its `lpv.lfilter` for one section after another, in the same Direct Form
    I. It gets its coefficients already split and normalised, and we report the faster of its two backends. It
    wants a set for every sample, so repeating those of a frame is part of its time.
    """
    from philtorch.lpv import lfilter

    frame = x.shape[1] // halves[0].shape[1]
    for b, a in zip(halves[::2], halves[1::2]):
        if frame > 1:
            b, a = (half[:, :, None].expand(-1, -1, frame, -1).flatten(1, 2) for half in (b, a))
        x = lfilter(b, a, x, form="df1", backend=backend)
    return x


def _philtorch_row(batch: int, sections: int, frame: int) -> str:
    x, sos = _cascade_inputs(batch, sections, 24 * FRAME, frame)
    halves = [
        half.clone().requires_grad_()
        for each in sos.detach().unbind(2)
        for half in (each[..., :3], each[..., 4:])
    ]
    tasks: dict[str, Callable[[], Any]] = {"ours": partial(_both_ways, filter_cascade, x, sos)}
    for backend in ("ssm", "torchlpc"):
        tasks[backend] = partial(_both_ways, partial(_philtorch_cascade, backend), x, *halves)
        torch.testing.assert_close(tasks[backend](), tasks["ours"]())
    measured = speeds(tasks, x.numel() / SAMPLE_RATE, 7, CPU_CLOCK)
    ours, theirs = measured.pop("ours"), max(measured.values())
    return f"  {frame:>6}{batch:>7}{sections:>10}{ours:>10.1f}{theirs:>11.2f}{ours / theirs:>8.1f} x"


def _against_philtorch() -> Iterator[str]:
    try:
        import philtorch.lpv  # noqa: F401
    except (ImportError, OSError) as error:  # each of its wheels loads beside one release of PyTorch
        yield f"philtorch was not timed ({str(error).splitlines()[0]}); to compare: pip install philtorch"
        return
    yield f"Against philtorch {version('philtorch')}, in s/s: clips of {24 * FRAME / SAMPLE_RATE:.2f} s"
    yield "   Frame  Batch  Sections      Ours  philtorch     Ratio"
    for frame, batch, sections in product((FRAME, 1), (1, 16), (1, 6, SECTIONS)):
        yield _philtorch_row(batch, sections, frame)


def cascade(model: ModelName) -> Iterator[str]:
    """The fused kernel against the systolic layout, on a lone clip, and against philtorch if that is installed."""
    with _threads(1):
        yield from _against_systolic()
        yield from _lone_clip()
        yield from _against_philtorch()


def training(model: ModelName) -> Iterator[str]:
    """Whole training steps: mixing, model, loss and update."""
    cores, pools = os.cpu_count() or 1, load_corpus(["sample"], ["sample"]).train
    yield f"Training the paper's model, whole steps: batch 64, 2 s, {cores} threads"
    for label, recipe in (
        ("the paper's mixing", Recipe(augment=False, synthetic_noise=False)),
        ("with augmentation", Recipe()),
    ):
        network, mixer = (
            build_model(recipe.architecture),
            Mixer(pools, recipe.seconds, 0, recipe.augment, recipe.synthetic_noise),
        )
        step = partial(train_step, network, recipe.optimisers(network), recipe, mixer, 0)
        with _threads(cores):
            speed = speeds({label: step}, recipe.batch * mixer.length / SAMPLE_RATE, 4)[label]
        yield f"  {label:<38}{speed:>9.2f} s/s"


def hearing(model: ModelName) -> Iterator[str]:
    """Our HASPI and HASQI against stock pyclarity's."""
    yield "HASPI and HASQI together, one thread"
    (noisy, clean), audiogram = (
        (x.astype(float) for x in sample_pair()),
        STANDARD["moderate"].resample(AUDIOMETRIC_HZ),
    )
    tasks: dict[str, Callable[[], object]] = {
        "pyclarity": lambda: [
            index(clean, SAMPLE_RATE, noisy, SAMPLE_RATE, audiogram) for index in (haspi_v2, hasqi_v2)
        ],
        "ours, one output": partial(hearing_scores, clean, [noisy], audiogram),
        "ours, for each of six outputs": partial(hearing_scores, clean, [noisy] * 6, audiogram),
    }
    with _threads(1):
        hearing_scores(clean, [noisy], audiogram)
        measured = speeds(tasks, len(clean) / SAMPLE_RATE, 2)
    measured["ours, for each of six outputs"] *= 6
    yield from _ratios(measured, "pyclarity")


def _compiled_c(model: ModelName, folder: Path, audio: np.ndarray) -> Callable[[], object]:
    """The exported example, built and ready to run on the audio."""
    export_c(model, folder)
    audio.tofile(folder / "input")
    subprocess.run(
        ["cc", "-std=c99", "-O2", "example.c", "tvf.c", "-lm", "-o", "example"], cwd=folder, check=True
    )

    def run() -> None:
        with (folder / "input").open("rb") as samples:
            subprocess.run([folder / "example"], stdin=samples, stdout=subprocess.DEVNULL, check=True)

    return run


def _streamed(stream: Stream, audio: np.ndarray, times_ms: list[float]) -> None:
    for block in audio.reshape(-1, FRAME):
        began = time.perf_counter()
        stream.process(block)
        times_ms.append(1e3 * (time.perf_counter() - began))


def inference(model: ModelName) -> Iterator[str]:
    """The denoiser against fixed filters and against the baselines."""
    family, times_ms = read_weights(model).architecture.kind, list[float]()
    seconds = 30 if family.streams else 120  # several pieces, so that their overlaps count
    yield f"Denoising {seconds} s with '{Path(model).name}', one thread"
    audio = np.resize(sample_pair()[0], seconds * SAMPLE_RATE // FRAME * FRAME)
    tasks: dict[str, Callable[[], object]] = {
        "sosfilt": partial(sosfilt, _random_sos().numpy(), audio),
        "denoise": partial(denoise, audio, SAMPLE_RATE, model=model),
    }
    if family.streams:
        tasks["Stream, 512-sample blocks"] = partial(_streamed, Stream(model=model), audio, times_ms)
    systems, short = (
        {label: baseline_system(name) for name, label in BASELINES.items()},
        audio[: 30 * SAMPLE_RATE],
    )
    with tempfile.TemporaryDirectory() as folder, _threads(1):
        if family.export and shutil.which("cc"):
            tasks["exported C, -O2"] = _compiled_c(model, Path(folder), audio)
        measured = speeds(tasks, len(audio) / SAMPLE_RATE, 7)
        others = {
            label: partial(each.process, short) for label, each in systems.items() if each and each.process
        }
        measured |= speeds(dict(others), len(short) / SAMPLE_RATE, 2)
    yield from _ratios(measured, "sosfilt")
    for label in (label for label in ("RNNoise", "GTCRN-DNS3") if label in measured):
        yield f"  denoise runs at {measured['denoise'] / measured[label]:.1f} x {label}"
    if times_ms:
        median, slowest = np.percentile(times_ms, [50, 99.9])
        yield f"  Stream's frame time: median {median:.3f} ms, 99.9th percentile {slowest:.3f} ms"
    yield from (
        f"  {label} not timed; run: tvf data download baselines" for label in systems if not systems[label]
    )
    yield from ["  the C was not timed: there is no cc"] * bool(family.export and not shutil.which("cc"))


# The last benchmark is of quality. Firmware that runs the controller outside its interrupt gets each frame's
# gains late. We run the exported C in that way, on validation mixtures.
LATE_MIXTURES = (["librispeech-dev"], ["berlin", "blanket", "ambient"], 30)
# The filter takes up gains at the next quarter of a frame, so the middle of each quarter stands for all of it.
LATE_SCHEDULES = {
    f"{quarters * PART / SAMPLE_RATE * 1e3:.1f} ms": Schedule(
        "tvf_filter", PART // 2, max(quarters * PART - PART // 2, 0)
    )
    for quarters in range(FRAME // PART + 1)
}


def _quality(clean: np.ndarray, outputs: list[np.ndarray]) -> list[list[float]]:
    heard = hearing_scores(clean, outputs, STANDARD["moderate"], "calibrated")
    return [
        [pesq(clean, y), estoi(clean, y), si_sdr(clean, y), indices["haspi"], indices["hasqi"]]
        for y, indices in zip(outputs, heard)
    ]


def late(model: ModelName) -> Iterator[str]:
    """What a live model loses when `tvf_control` takes time. The default model stands for its live twin."""
    model, scores = "live" if model == DEFAULT_MODEL else model, []
    if not read_weights(model).architecture.live:
        raise TvfError(f"{model} is not a live model, so it has no tvf_control")
    with tempfile.TemporaryDirectory() as folder, _threads(1):
        driver = build_for_host(model, Path(folder))
        for mixture in tqdm(mixtures(*LATE_MIXTURES), "Scoring", leave=False, disable=None):
            clean, noisy = mixture.read()
            scores.append(
                _quality(
                    clean, [noisy, *(driver.run(noisy, 1, each).sound for each in LATE_SCHEDULES.values())]
                )
            )
    yield f"'{Path(model).name}' with late gains: {len(scores)} validation mixtures; calibrated indices, moderate loss"
    yield f"  {'Late by':<12}" + "".join(
        f"{name:>9}" for name in ("PESQ", "eSTOI", "SI-SDR", "HASPI", "HASQI")
    )
    for label, row in zip(["Unprocessed", *LATE_SCHEDULES], np.mean(scores, axis=0)):
        yield f"  {label:<12}" + "".join(f"{value:>9.3f}" for value in row)


PARTS = {"cascade": cascade, "training": training, "hearing": hearing, "inference": inference, "late": late}
