"""The models that a profile trains, and where their weights go.

A profile trains its models, and a few variants of the paper's at an equal budget: one for each noise pool,
and one for each loss weight.
"""

import math
import shutil
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import torch
from joblib import Parallel, delayed, parallel_config

from tvf.data.corpora import Corpus, NoiseMix, load_corpus
from tvf.errors import TvfError, suggestion
from tvf.models.weights import SHIPPED, read_weights
from tvf.project import ASSETS, PROJECT
from tvf.study.settings import Profile, amended
from tvf.training.loop import run_key, train
from tvf.training.recipe import Recipe
from tvf.training.settings import ignored

corpus_of = cache(load_corpus)


@dataclass(frozen=True)
class Run:
    """One model to train."""

    recipe: Recipe
    speech: tuple[str, ...]
    noise: tuple[str, ...]
    epochs: int = 0
    mix: NoiseMix = NoiseMix()

    @property
    def corpus(self) -> Corpus:
        """The recordings that it trains and validates on."""
        return corpus_of(self.speech, self.noise, self.mix)

    def resolved(self) -> Recipe:
        """The recipe, with a budget in epochs turned into steps. An epoch is as long as the training speech."""
        if not self.epochs:
            return self.recipe
        epoch = math.ceil(self.corpus.train.speech.seconds / (self.recipe.batch * self.recipe.seconds))
        return replace(self.recipe, steps=self.epochs * epoch, validate_every=epoch)


def _run(profile: Profile, recipe: Recipe) -> Run:
    """A recipe on the profile's own data and budget."""
    mix = NoiseMix(profile.noise_shares, profile.skip_demand)
    return Run(recipe, profile.speech, profile.noise, profile.epochs, mix)


def weight_name(weight: float) -> str:
    """The name of the sweep's model for one weight of the time-domain loss."""
    return f"weight_{weight:g}"


ABLATIONS = {  # what each run changes in the plus recipe
    "full": ("The full recipe", {}),
    "paper_model": ("The paper's model", {"family": "paper", "width": "32"}),
    "paper_loss": ("The paper's loss", {"loss": "paper"}),
    "no_envelope": ("No envelope term", {"envelope_weight": "0"}),
    "no_waveform": ("No waveform term", {"waveform_weight": "0"}),
    "even_errors": ("Shortfall weighed like excess", {"shortfall_weight": "1"}),
    "no_rooms": ("No rooms in the mixer", {"rooms": "no"}),
    "no_room_tone": ("No room tone in the target", {"room_tone": "no"}),
    "no_trackers": ("No trackers", {"trackers": "no"}),
    "short_window": ("A window of one frame", {"window": "512"}),
    "no_local": ("No band network", {"local": "no"}),
    "fwp": ("FWP in place of the GRU", {"cell": "fwp"}),
    "few_sections": ("4 sections", {"sections": "4"}),
    "many_sections": ("24 sections", {"sections": "24"}),
    "log_spacing": ("Logarithmic spacing", {"spacing": "log"}),
    "mask": ("An STFT mask in place of the filters", {"mask": "yes"}),
}


def _lineage(profile: Profile, name: str) -> list[str]:
    """The recipes that lead to a model, in the order of training."""
    return [*_lineage(profile, profile.recipes[name].start), name] if name else []


def ablations(profile: Profile) -> dict[str, Run]:
    """Short runs of one recipe, by default the first stage of plus, at an equal budget, each with one thing changed."""
    if not profile.ablation_steps:
        return {}
    budget = {
        "steps": profile.ablation_steps,
        "validate_every": profile.ablation_steps,
        "validation_clips": 16,
    }
    base = amended(
        profile.recipes[profile.ablation_base or _lineage(profile, "plus")[0]],
        {name: str(value) for name, value in budget.items()},
    )
    base = replace(base, seconds=profile.recipes["paper"].seconds)
    return {
        f"ablation_{name}": replace(_run(profile, amended(base, changes)), epochs=0)
        for name, (_, changes) in ABLATIONS.items()
    }


def run_name(profile: Profile, name: str) -> str:
    """The run that is trained from the recipe of this name.

    A profile may train the paper's model by several recipes. Its own recipe then goes by the name `short`,
    and `paper` is whichever of them validation prefers.
    """
    return "short" if name == "paper" and profile.rivals else name


def _variants(profile: Profile) -> dict[str, Run]:
    """The paper's model, then its variants at one budget: the two noise pools, and the loss weights."""
    main = wide = _run(profile, profile.recipes["paper"])
    if profile.short_steps:
        recipe = replace(main.recipe, steps=profile.short_steps, patience=0, schedule="decay")
        wide = replace(main, recipe=recipe, epochs=0)
    narrow = replace(
        wide, recipe=replace(wide.recipe, synthetic_noise=False), noise=profile.narrow_noise, mix=NoiseMix()
    )
    return {run_name(profile, "paper"): main, "wide": wide, "narrow": narrow} | {
        weight_name(w): replace(wide, recipe=replace(wide.recipe, time_weight=w))
        for w in profile.loss_weights
    }


def repeats(profile: Profile) -> dict[str, dict[str, Run]]:
    """For each variant of the paper's model, its runs with further seeds, by name.

    Each variant is repeated with further seeds. Variants that are the same run, as `wide` and the middle loss
    weight are, share their repeats.
    """
    seeded = {name: _run(profile, profile.recipes[name]) for name in profile.seeded_variants}
    variants, found = _variants(profile) | seeded, {}
    for name, run in variants.items():
        first = next(other for other, same in variants.items() if same == run)
        found[name] = {
            f"{first}_seed{n}": replace(run, recipe=replace(run.recipe, seed=run.recipe.seed + n))
            for n in range(1, profile.seeds)
        }
    return found


def runs(profile: Profile) -> dict[str, Run]:
    """Every run by name: the models, the variants of the paper's with their seeds, and the ablations."""

    def of(models: tuple[str, ...]) -> dict[str, Run]:
        names = [name for model in models for name in _lineage(profile, model)]
        return {run_name(profile, name): _run(profile, profile.recipes[name]) for name in names}

    seeded = {name: run for group in repeats(profile).values() for name, run in group.items()}
    return (
        of(profile.models)
        | _variants(profile)
        | of(profile.rivals + profile.probes + profile.variants)
        | seeded
        | ablations(profile)
    )


def custom_run(profile: Profile, name: str, speech: list[str], noise: list[str], changes: list[str]) -> Run:
    """One of the profile's runs, with other data if any is given, and with `name=value` changes."""
    spare = {title: _run(profile, each) for title, each in profile.recipes.items()}
    known, name = spare | runs(profile), run_name(profile, name)
    if name not in known:
        raise TvfError(f"unknown recipe '{name}'; {suggestion(name, known)}")
    run, texts = (
        known[name],
        {key.strip(): value for key, _, value in (change.partition("=") for change in changes)},
    )
    recipe = amended(run.recipe, texts)
    for sentence in ignored(recipe, texts):
        raise TvfError(sentence)
    if run.epochs and "validate_every" in texts and "steps" not in texts:
        raise TvfError(
            "validate_every has no effect here, because the profile counts in epochs; set steps too"
        )
    return Run(
        recipe,
        tuple(speech) or run.speech,
        tuple(noise) or run.noise,
        0 if "steps" in texts else run.epochs,
        NoiseMix() if noise else run.mix,
    )


def weights_file(profile: Profile, out: Path, name: str) -> Path:
    """Where a run's weights live. Identical runs share a file, and the open profile's own are those shipped."""
    everything = runs(profile)
    name = next((other for other, run in everything.items() if run == everything.get(name)), name)
    if name in SHIPPED and profile.name == "open" and out.resolve() == PROJECT.resolve():
        return ASSETS / f"{name}.safetensors"
    return out / "data" / "models" / f"{name}.safetensors"


def start_file(profile: Profile, out: Path, run: Run) -> Path | None:
    """The weights that a run begins from, if any."""
    return weights_file(profile, out, run_name(profile, run.recipe.start)) if run.recipe.start else None


def set_aside(path: Path, out: Path) -> None:
    """Move stale weights to `build/replaced`, so that they are not lost."""
    (aside := out / "build" / "replaced").mkdir(parents=True, exist_ok=True)
    shutil.move(path, aside / f"{path.stem}-{read_weights(path).training['key']}.safetensors")
    path.with_suffix(".checkpoint").unlink(missing_ok=True)


def _under_torchrun(
    profile: Profile, name: str, path: Path, start: Path | None, settings: Path | None
) -> None:
    launcher = [sys.executable, "-m", "torch.distributed.run", "--master-addr=127.0.0.1"]
    launcher += [f"--nproc-per-node={profile.processes}", "--no-python"]
    command = [sys.executable, "-c", "from tvf.__main__ import main; main()", "train", str(path)]
    options = {"profile": profile.name, "recipe": name, "settings": settings, "start": start}
    given = [f"--{option}={value}" for option, value in options.items() if value]
    if subprocess.run([*launcher, *command, *given]).returncode:
        raise TvfError(f"training '{name}' under torchrun failed; its messages are above")


def ensure_trained(profile: Profile, out: Path, name: str, settings: Path | None = None) -> str:
    """Train, resume or reuse one run, and say which."""
    name = run_name(profile, name)
    run, path = runs(profile)[name], weights_file(profile, out, name)
    if start := start_file(profile, out, run):
        ensure_trained(profile, out, run.recipe.start, settings)
    if path.exists():
        known = read_weights(path).training
        if known["key"] != run_key(run.resolved(), run.corpus, start):
            set_aside(path, out)
        elif known["finished"]:
            return "up to date"
    outcome = "resumed" if path.exists() else "trained"
    if profile.processes <= 1:
        train(run.resolved(), run.corpus, path, start)
    else:
        _under_torchrun(profile, name, path, start, settings)
    return outcome


def train_all(profile: Profile, out: Path, settings: Path | None = None) -> Iterator[tuple[str, str]]:
    """Bring every distinct run up to date. Yields each name with its outcome.

    A run takes one thread, so the cores are filled with runs side by side. Those that begin from another's
    weights go in a later round. In each round the longest starts first, so that none is left to finish alone.
    """
    everything, rounds = runs(profile), defaultdict(list)
    for name, run in everything.items():
        if weights_file(profile, out, name).stem == name:
            rounds[len(_lineage(profile, run.recipe.start))].append(name)

    def seconds_heard(name: str) -> float:
        recipe = everything[name].resolved()
        return recipe.steps * recipe.batch * recipe.seconds

    for run in everything.values():
        corpus_of(run.speech, run.noise, run.mix)  # decoded here, once, and not by two workers at a time
    jobs = 1 if profile.processes > 1 or torch.cuda.is_available() else profile.jobs
    with parallel_config("loky", inner_max_num_threads=1):
        for _, names in sorted(rounds.items()):
            names.sort(key=seconds_heard, reverse=True)
            tasks = (delayed(ensure_trained)(profile, out, name, settings) for name in names)
            yield from zip(names, Parallel(jobs, batch_size=1, return_as="generator")(tasks), strict=True)
