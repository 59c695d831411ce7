"""`tvf.train`: any module and any loss, with our mixer, validation and checkpoints.

A run of ours is reused when its key matches, because the key covers all that decides the result. No key can
cover a user's code: we cannot see that a line of their model or their loss has changed. So an output that
holds such a run is never reused or resumed unless the caller asks for that.
"""

import json
import os
from collections.abc import Sequence
from dataclasses import fields
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import torch
from torch import nn

from tvf.data.corpora import Corpus, corpus_summary, load_corpus
from tvf.errors import TvfError, suggestion
from tvf.files import key_of
from tvf.models.architecture import Architecture
from tvf.models.families import CUSTOM
from tvf.models.loading import build_model, load_model
from tvf.study.settings import load_profile
from tvf.training import loop
from tvf.training.keys import run_key
from tvf.training.recipe import Recipe
from tvf.training.settings import changed, ignored
from tvf.training.step import Loss

Entries = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def _architecture_of(model: nn.Module) -> Architecture:
    """A module counts as one of our families only if it is exactly what its architecture would build. Its
    weights then load without its class, and `tvf denoise` can run them. Any change to it makes it the user's
    own.
    """
    shape = getattr(model, "architecture", None)
    if isinstance(shape, Architecture) and shape.kind.network:
        ours = build_model(shape)
        same = [type(part) for part in model.modules()] == [type(part) for part in ours.modules()]
        if same and repr(model) == repr(ours) and model.state_dict().keys() == ours.state_dict().keys():
            return shape
    return Architecture(CUSTOM)


def _recipe(base: Recipe, settings: dict[str, Any], own_model: bool, own_loss: bool) -> Recipe:
    """The base with the caller's settings, each of which must take effect."""
    of_shape = {field.name for field in fields(Architecture) if not field.name.startswith("paper_")}
    known = {field.name for field in fields(Recipe)} - {"architecture", "start"} | of_shape
    for name in settings:
        if name not in known:
            raise TvfError(f"unknown setting '{name}'; {suggestion(name, known)}")
        if own_model and name in of_shape:
            raise TvfError(f"{name} has no effect here, because the model has been built already")
        if own_loss and name.endswith("_weight"):
            raise TvfError(f"{name} has no effect here, because the loss is your own")
    for name, value in settings.items():
        usual = getattr(base.architecture if name in of_shape else base, name)
        if not isinstance(
            value, {int: Integral, float: Real, tuple: list | tuple}.get(type(usual), type(usual))
        ):
            raise TvfError(f"{name} must be of the type {type(usual).__name__}, got {value!r}")
    values = json.loads(json.dumps(settings, default=lambda number: number.item()))  # NumPy's become Python's
    recipe = changed(
        base, {name: tuple(value) if isinstance(value, list) else value for name, value in values.items()}
    )
    for sentence in ignored(recipe, settings):
        raise TvfError(sentence)
    return recipe


def _try_out(job: loop.Trainee) -> None:
    """One small batch shows whether the model and the loss have the right form, before any time is spent."""
    if not (learnt := [parameter for parameter in job.model.parameters() if parameter.requires_grad]):
        raise TvfError("the model has no parameter that requires a gradient, so there is nothing to train")
    batch = job.recipe.mixer(job.corpus.train, job.recipe.seed).batch(range(2))
    noisy, clean = (torch.from_numpy(audio).to(learnt[0].device) for audio in batch)
    output = job.model.eval()(noisy)
    if (shape := getattr(output, "shape", None)) != noisy.shape:
        found = f"a {type(output).__name__}" if shape is None else f"shape {tuple(shape)}"
        raise TvfError(
            f"the model must return audio of its input's shape, {tuple(noisy.shape)}, but gave {found}"
        )
    loss = (job.loss or job.recipe.criterion)(output, clean)
    if not (isinstance(loss, torch.Tensor) and loss.numel() == 1 and loss.requires_grad):
        raise TvfError("the loss must be one number, in a tensor that has a gradient")


def _entries(given: Entries) -> list[str]:
    return [os.fspath(entry) for entry in ([given] if isinstance(given, str | os.PathLike) else given)]


def _job(
    model: nn.Module | str, corpus: Corpus, loss: Loss | str | None, settings: dict[str, Any]
) -> loop.Trainee:
    own_loss = loss if callable(loss) else None
    settings = settings | ({"loss": loss} if loss is not None and not own_loss else {})
    if isinstance(model, nn.Module):
        recipe = _recipe(Recipe(_architecture_of(model)), settings, True, bool(own_loss))
        return loop.Trainee(model, recipe, corpus, own_loss)
    recipes = {name: recipe for name, recipe in load_profile("open").recipes.items() if not recipe.start}
    if model not in list(recipes):
        raise TvfError(
            f"model must be a torch.nn.Module or the name of a recipe; {suggestion(str(model), recipes)}"
        )
    recipe = _recipe(recipes[model], settings, False, bool(own_loss))
    return loop.Trainee(build_model(recipe.architecture, recipe.seed), recipe, corpus, own_loss)


def train(
    model: nn.Module | str,
    out: str | os.PathLike[str],
    *,
    speech: Entries = "open",
    noise: Entries = "open",
    loss: Loss | str | None = None,
    resume: bool = False,
    quiet: bool = False,
    **settings: Any,
) -> nn.Module:
    """Train a denoiser on fresh mixtures of speech and noise, and keep the weights that validate best.

    Args:
        model: A module from audio (batch, samples) at 48 kHz to audio of the same shape, which is trained in
            place. Or the name of a recipe, such as "paper", whose model is then built.
        out: The weights file to write. Its name ends with .safetensors.
        speech: One or more folders of clean speech, names from `tvf data list`, or "sample".
        noise: The same for noise.
        loss: A function from the output and the clean speech, both (batch, samples), to one number. Or "paper"
            or "plus". By default, the recipe's.
        resume: Go on with the run that `out` holds. A module or a loss of your own is resumed only if you ask.
        quiet: Print neither the summary of the corpus nor a progress bar.
        **settings: Any settings of a recipe, such as steps=2000 or sections=18. A module starts from the
            paper's: Adam at a rate of 0.001, with batches of 64 clips of 2 s.

    Returns:
        The model with its best weights, in evaluation mode.

    Raises:
        TvfError: If a setting is unknown or has no effect, `out` holds another run, or training diverges.

    Example:
        >>> import tempfile, tvf
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model = tvf.train("paper", f"{folder}/mine.safetensors", speech="sample", noise="sample",
        ...                       sections=18, steps=2, batch=2, validation_clips=2, quiet=True)
        >>> model.head.out_features
        54
    """
    if (out := Path(out)).suffix != ".safetensors":
        raise TvfError(f"{out}: the name of a weights file ends with .safetensors")
    job = _job(model, load_corpus(_entries(speech), _entries(noise)), loss, settings)
    key = _key(job, out, own=job.model is model or job.loss is not None, resume=resume)
    if not quiet and os.environ.get("RANK", "0") == "0":
        print(corpus_summary(job.corpus, [*_entries(speech), *_entries(noise)]))
    _try_out(job)
    loop.fit(job, out, key, quiet)
    return load_model(out, into=job.model)


def _key(job: loop.Trainee, out: Path, own: bool, resume: bool) -> str:
    """The key of such a run has the names of the class and the loss, and the shapes of the tensors. It catches a
    plain mix-up when a run is resumed, and no run of ours can share it.
    """
    key = run_key(job.recipe, job.corpus)
    if not own:
        return key
    for path in (out, out.with_suffix(".checkpoint")):
        if path.exists() and not resume:
            raise TvfError(
                f"{path} holds an earlier run, and tvf cannot tell whether your model or loss has changed since; "
                "pass resume=True to go on with it, or delete it"
            )
    names = [getattr(part, "__name__", type(part).__name__) for part in (job.model, job.loss)]
    return key_of(key, names, {name: list(value.shape) for name, value in job.model.state_dict().items()})
