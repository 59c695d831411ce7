"""Trains and runs the official DeepFilterNet3. This file is a script, for an environment without `tvf`.

The official package needs NumPy 1, and `tvf` needs NumPy 2, so this imports nothing of ours. The model, the
features, the optimiser and the schedules are the package's own. The loop is ours, because the official one
needs a loader of its own file format. The mixtures would fill 46 GB, so they arrive through a pipe.
"""

import json
import math
import os
import sys
import time
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest.mock import MagicMock

import numpy as np
import torch
from torch import distributed

PROCESSES = 2  # each takes its share of every batch


def official(folder: Path) -> Any:
    """The official training module, set up from the `config.ini` in a folder."""
    # The package imports these to read audio files and data sets. Here all audio arrives through a pipe.
    for name in ("torchaudio", "torchaudio.backend.common", "torchaudio.functional", "libdfdata"):
        sys.modules[name] = MagicMock()
    import_module("loguru").logger.remove()
    recipe: Any = import_module("df.train")
    recipe.config.load(str(folder / "config.ini"))
    recipe.check_manual_seed(recipe.config("seed", 42, int, section="train"))
    shape = recipe.ModelParams()
    recipe.state = recipe.DF(shape.sr, shape.fft_size, shape.hop_size, shape.nb_erb, shape.min_nb_freqs)
    return recipe


def receive() -> np.ndarray | None:
    """The next array on standard input: a line with its shape, then its 32-bit floats. None at the end."""
    if not (line := sys.stdin.buffer.readline()):
        return None
    shape = json.loads(line)
    return np.frombuffer(sys.stdin.buffer.read(4 * math.prod(shape)), np.float32).reshape(shape).copy()


def mixtures(side: str, numbers: range, batch: int) -> Iterator[np.ndarray]:
    """Ask for these examples, a batch at a time. Each answer is noisy and clean audio, (2, batch, samples)."""
    for start in numbers[::batch]:  # all at once, so that the next batch is mixed while this one is used
        print(json.dumps([side, start, min(start + batch, numbers.stop)]), flush=True)
    for _ in numbers[::batch]:
        if (answer := receive()) is None:
            sys.exit("the process that supplies the mixtures has ended")
        yield answer


def spectral_loss(loss: Any, output: torch.Tensor, clean: torch.Tensor) -> torch.Tensor:
    """The official multi-resolution loss, without the arctangents that take half of a step on a CPU."""
    total = output.new_zeros(())
    for ours, theirs in zip(output, clean):
        for stft, complex_weight in zip(loss.stfts.values(), loss.f_complex):
            (x, y), (u, v) = (
                (z.real.mT.contiguous(), z.imag.mT.contiguous()) for z in map(stft, (ours, theirs))
            )
            power = (x * x + y * y).clamp_min(1e-24)
            wanted = (u * u + v * v).clamp_min(1e-24)
            size, target = ((p.log() * (loss.gamma / 2)).exp() for p in (power, wanted))
            cosine = (x * u + y * v) * power.rsqrt() * wanted.rsqrt()
            # The official gradient of the phase fades out below a power of 1e-10.
            cosine = cosine.detach().lerp(cosine, (power.detach() / 1e-10).clamp(max=1))
            errors = (loss.f + complex_weight / 2) * (size - target).square()
            total = total + (errors + complex_weight * size * target * (1 - cosine)).mean()
    return total / len(output)


def hasten(model: torch.nn.Module, losses: Any) -> None:
    """Make a step about twice as fast on a CPU. Stops if `spectral_loss` is not the official loss."""
    output, clean = torch.randn(2, 2, 1, 9_600) * torch.logspace(-7, -1, 9_600)
    output.requires_grad_()
    official_loss = losses.mrsl(output, clean)
    ours = spectral_loss(losses.mrsl, output, clean)
    (expected,), (found,) = (torch.autograd.grad(loss, output) for loss in (official_loss, ours))
    if not ours.isclose(official_loss, rtol=1e-4) or (found - expected).norm() > 1e-3 * expected.norm():
        sys.exit("the fast form of the loss differs from the official one")
    losses.mrsl.forward = partial(spectral_loss, losses.mrsl)

    def channels_last(x: torch.Tensor) -> torch.Tensor:
        return x.contiguous(memory_format=torch.channels_last)

    def keep_layout(_: Any, __: Any, y: torch.Tensor) -> None:
        if y.ndim == 4 and y.requires_grad:
            y.register_hook(channels_last)

    for layer in model.modules():
        if isinstance(layer, torch.nn.Conv2d | torch.nn.ConvTranspose2d | torch.nn.BatchNorm2d):
            layer.register_forward_pre_hook(lambda _, inputs: channels_last(inputs[0]))
        elif isinstance(layer, torch.nn.ReLU):
            layer.register_forward_hook(keep_layout)
    torch.set_float32_matmul_precision("medium")  # products in bfloat16 where the processor has it


def batch_loss(recipe: Any, model: torch.nn.Module, losses: Any, audio: np.ndarray) -> torch.Tensor:
    """The official loss of one batch, from the official features."""
    features = import_module("df.enhance").df_features
    noisy, erb, spectrum = features(torch.from_numpy(audio[0]), recipe.state, recipe.ModelParams().nb_df)
    clean = torch.as_tensor(recipe.state.analysis(audio[1])).unsqueeze(1)
    enhanced, mask, local_snr, _ = model(noisy.clone(), erb, spectrum)
    return losses(clean, recipe.as_complex(noisy), enhanced, mask, local_snr, snrs=None)


def batch_size(recipe: Any, epoch: int) -> int:
    """The official schedule, in which the batch grows over the first epochs."""
    schedule = recipe.config.get("batch_size_scheduling", str, "train").split(",")
    sizes = [int(size) for first, size in (entry.split("/") for entry in schedule) if int(first) <= epoch]
    return min(sizes[-1], recipe.config.get("batch_size", int, "train"))


def averaged(tensors: list[torch.Tensor]) -> None:
    """Replace each tensor by its mean over the processes."""
    distributed.all_reduce(total := torch.cat([tensor.flatten() for tensor in tensors]))
    for tensor, part in zip(tensors, total.split([tensor.numel() for tensor in tensors])):
        tensor.copy_(part.view(tensor.shape) / PROCESSES)


def train_epoch(recipe: Any, model: Any, losses: Any, optimiser: Any, epoch: int, clips: int) -> list[float]:
    """One epoch of updates, with the official rates, weight decay and clipping. Returns each step's loss."""
    batch = batch_size(recipe, epoch)
    seen = []
    steps = math.ceil(clips / batch)
    rates = recipe.setup_lrs(steps)[epoch * steps :]
    decays = recipe.setup_wds(steps)[epoch * steps :]
    model.train()
    for step, audio in enumerate(mixtures("train", range(epoch * clips, (epoch + 1) * clips), batch)):
        optimiser.param_groups[0].update(lr=float(rates[step]), weight_decay=float(decays[step]))
        optimiser.zero_grad()
        share = audio[:, distributed.get_rank() % audio.shape[1] :: PROCESSES].copy()
        (loss := batch_loss(recipe, model, losses, share)).backward()
        averaged([loss.detach(), *(p.grad for p in model.parameters() if p.grad is not None)])
        if torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0).isfinite():
            optimiser.step()
            seen.append(loss.item())
    return seen


def save(state: dict[str, Any], path: Path) -> None:
    """Write tensors and plain values, atomically."""
    torch.save(state, unfinished := path.with_suffix(".partial"))
    os.replace(unfinished, path)


def train(folder: Path, clips: int, validation_clips: int, rank: int) -> None:
    """Train or resume, with `clips` examples to an epoch. `best.pt` gets the best weights on validation."""
    meeting = distributed.FileStore(str(folder / "meeting"), PROCESSES)
    distributed.init_process_group("gloo", store=meeting, rank=rank, world_size=PROCESSES)
    recipe = official(folder)
    model = import_module("df.model").init_model(recipe.state)
    losses = recipe.setup_losses()
    optimiser = recipe.load_opt(None, model)
    hasten(model, losses)
    curve: list[list[float]] = []
    cpu_seconds = 0.0
    if (checkpoint := folder / "checkpoint.pt").exists():
        state = torch.load(checkpoint, weights_only=True)
        model.load_state_dict(state["model"])
        optimiser.load_state_dict(state["optimiser"])
        curve = state["curve"]
        cpu_seconds = state["cpu_seconds"]
    for epoch in range(len(curve), recipe.config.get("max_epochs", int, "train")):
        began = time.process_time()
        seen = train_epoch(recipe, model, losses, optimiser, epoch, clips)
        with torch.no_grad():
            batches = mixtures("validation", range(validation_clips), 16)
            total = sum(a.shape[1] * batch_loss(recipe, model.eval(), losses, a).item() for a in batches)
        step = (curve[-1][0] if curve else 0) + len(seen)
        curve.append([step, float(np.mean(seen)), total / validation_clips])
        cpu_seconds += PROCESSES * (time.process_time() - began)
        if rank:
            continue  # the first process keeps the files
        if curve[-1][2] == min(row[2] for row in curve):
            save(model.state_dict(), folder / "best.pt")
        progress = {"curve": curve, "cpu_seconds": cpu_seconds}
        save({"model": model.state_dict(), "optimiser": optimiser.state_dict(), **progress}, checkpoint)
    summary = {"curve": curve, "cpu_seconds": cpu_seconds, "torch": str(torch.__version__)}
    summary["deepfilternet"] = import_module("df").__version__
    if not rank:
        (folder / "finished.json").write_text(json.dumps(summary), encoding="utf-8")
    distributed.barrier()


def enhance(folder: Path) -> None:
    """Denoise each recording that arrives, with the best weights, and send back as many samples."""
    recipe = official(folder)
    model = import_module("df.model").init_model(recipe.state)
    model.load_state_dict(torch.load(folder / "best.pt", weights_only=True))
    while (audio := receive()) is not None:
        output = import_module("df.enhance").enhance(model, recipe.state, torch.from_numpy(audio)[None])
        sys.stdout.buffer.write(output.numpy().astype(np.float32).tobytes())
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    torch.set_num_threads(int(os.environ.get("OMP_NUM_THREADS", "1")))
    if sys.argv[1] == "train":
        train(Path(sys.argv[2]), *map(int, sys.argv[3:]))
    else:
        enhance(Path(sys.argv[2]))
