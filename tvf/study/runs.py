"""The models that a profile trains, and where their weights go."""

import math
import shutil
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed, parallel_config

from tvf.data.corpora import Corpus, NoiseMix, load_corpus
from tvf.errors import TvfError, suggestion
from tvf.files import atomic, file_digest
from tvf.models.architecture import Plus
from tvf.models.weights import DEFAULT_MODEL, SHIPPED, read_weights
from tvf.project import ASSETS, PROJECT
from tvf.study.settings import Profile
from tvf.training.keys import run_key
from tvf.training.loop import train, uses_gpu
from tvf.training.recipe import SHAPE_TYPES, Recipe, amended, ignored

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
corpus_of = cache(load_corpus)


@dataclass(frozen=True)
class Run:
    """One model to train."""

    recipe: Recipe
    speech: tuple[str, ...]
    noise: tuple[str, ...]
    epochs: int
    mix: NoiseMix | None

    @property
    def corpus(self) -> Corpus:
        return corpus_of(self.speech, self.noise, self.mix)

    def resolved(self) -> Recipe:
        """The recipe, with a budget in epochs turned into steps. An epoch is as long as the training speech."""
        if not self.epochs:
            return self.recipe
        epoch = math.ceil(self.corpus.train.speech.seconds / (self.recipe.batch * self.recipe.seconds))
        return replace(self.recipe, steps=self.epochs * epoch, validate_every=epoch)

    def changed(self, **fields: Any) -> "Run":
        return replace(self, recipe=replace(self.recipe, **fields))


def run_of(profile: Profile, recipe: str) -> Run:
    """One of a profile's recipes, on the profile's own data and budget."""
    mix = NoiseMix(profile.noise_shares, profile.skip_demand)
    return Run(profile.recipes[recipe], profile.speech, profile.noise, profile.epochs, mix)


def run_name(profile: Profile, recipe: str) -> str:
    """With rivals, the recipe `paper` makes the run `short`, and `paper` is whichever validation prefers."""
    return "short" if recipe == "paper" and profile.rivals else recipe


def weight_name(weight: float) -> str:
    """The name of the sweep's model for one weight of the time-domain loss."""
    return f"weight_{weight:g}"


def ablations(profile: Profile) -> dict[str, Run]:
    """Short runs of one recipe, by default the first stage of plus, each with one thing changed."""
    if not (steps := profile.ablation_steps):
        return {}
    base = run_of(profile, profile.ablation_base or profile.lineage("plus")[0])
    seconds = profile.recipes["paper"].seconds
    base = base.changed(steps=steps, validate_every=steps, validation_clips=16, seconds=seconds)
    return {
        f"ablation_{name}": replace(base, recipe=amended(base.recipe, changes), epochs=0)
        for name, (_, changes) in ABLATIONS.items()
    }


def _swept(profile: Profile) -> dict[str, Run]:
    """The paper's model, then its repeats at one budget with each pool of noise and each loss weight."""
    main = wide = run_of(profile, "paper")
    if profile.short_steps:
        wide = replace(main.changed(steps=profile.short_steps, patience=0, schedule="decay"), epochs=0)
    narrow = replace(wide.changed(synthetic_noise=False), noise=profile.narrow_noise, mix=NoiseMix())
    weighted = {weight_name(weight): wide.changed(time_weight=weight) for weight in profile.loss_weights}
    return {run_name(profile, "paper"): main, "wide": wide, "narrow": narrow} | weighted


def repeats(profile: Profile) -> dict[str, dict[str, Run]]:
    """For each run that has further seeds, those runs by name. Identical runs share theirs."""
    seeded = _swept(profile) | {name: run_of(profile, name) for name in profile.seeded_variants}
    found = {}
    for name, run in seeded.items():
        first = _first_name(seeded, name)
        seeds = range(1, profile.seeds)
        found[name] = {f"{first}_seed{n}": run.changed(seed=run.recipe.seed + n) for n in seeds}
    return found


def _first_name(named: dict[str, Run], name: str) -> str:
    return next((other for other, run in named.items() if run == named.get(name)), name)


def runs(profile: Profile) -> dict[str, Run]:
    """Every run by name: the models, the variants of the paper's with their seeds, and the ablations."""

    def of(*models: str) -> dict[str, Run]:
        return {run_name(profile, name): run_of(profile, name) for name in profile.lineage(*models)}

    others = of(*profile.rivals, *profile.probes, *profile.variants)
    seeded = {name: run for group in repeats(profile).values() for name, run in group.items()}
    return of(*profile.models, *profile.ear_models) | _swept(profile) | others | seeded | ablations(profile)


def distinct_runs(profile: Profile) -> dict[str, Run]:
    """The runs that have a weights file of their own."""
    named = runs(profile)
    return {name: run for name, run in named.items() if _first_name(named, name) == name}


def custom_run(profile: Profile, name: str, texts: dict[str, str], start: str) -> tuple[Run, str]:
    """One of a profile's runs with other settings, and the weights that it starts from, whose shape it takes."""
    known = {title: run_of(profile, title) for title in profile.recipes} | runs(profile)
    if (run := known.get(name)) is None:
        raise TvfError(f"unknown recipe '{name}'; {suggestion(name, known)}")
    run = replace(run, recipe=amended(run.recipe, texts), epochs=0 if "steps" in texts else run.epochs)
    for sentence in ignored(run.recipe, texts):
        raise TvfError(sentence)
    if run.epochs and "validate_every" in texts:
        raise TvfError("validate_every has no effect here, since the profile counts epochs; set steps too")
    shape = run.recipe.architecture
    if not start and run.recipe.start:  # the earlier stages are not shipped
        start = run.recipe.start if run.recipe.start in SHIPPED else (*shape.kind.shipped, DEFAULT_MODEL)[0]
    earlier = read_weights(start).architecture if start else shape
    if earlier.family == shape.family and texts.keys() & SHAPE_TYPES.keys() <= {"live"}:
        earlier = replace(earlier, live=shape.live) if isinstance(earlier, Plus) else earlier
        run = run.changed(architecture=earlier)
    return run, start


def weights_file(profile: Profile, out: Path, name: str) -> Path:
    """Where a run's weights live. Identical runs share a file, and the committed run's models are those shipped."""
    name = _first_name(runs(profile), name)
    shipped = name in SHIPPED and profile.name == "open" and out.resolve() == PROJECT.resolve()
    return (ASSETS if shipped else out / "data" / "models") / f"{name}.safetensors"


def start_file(profile: Profile, out: Path, run: Run) -> Path | None:
    """The weights that a run begins from, if any."""
    return weights_file(profile, out, run_name(profile, run.recipe.start)) if run.recipe.start else None


def todays_weights(profile: Profile, out: Path, name: str) -> Path:
    """A run's weights file if that has today's key, or else the file in which the run is trained meanwhile."""
    run = runs(profile)[name]
    path = weights_file(profile, out, name)
    start = start_file(profile, out, run)
    key = run_key(run.resolved(), run.corpus, start if start and start.exists() else None)
    if path.exists() and read_weights(path).training["key"] == key:
        return path
    return out / "build" / "training" / key / path.name


def install(finished: Path, target: Path, out: Path) -> None:
    """Put finished weights in place in one step. A copy of any that they replace is kept in `build/replaced`."""
    if target.exists():
        if (digest := file_digest(target)) == file_digest(finished):
            return
        with atomic(out / "build" / "replaced" / f"{target.stem}-{digest[:12]}.safetensors") as copy:
            shutil.copyfile(target, copy)
    with atomic(target) as copy:
        shutil.copyfile(finished, copy)


def ensure_trained(profile: Profile, out: Path, name: str, settings: Path | None = None) -> str:
    """Train, resume or reuse one run, and say which. Any run that it starts from must be up to date."""
    run = runs(profile)[name]
    path = todays_weights(profile, out, name)
    final = weights_file(profile, out, name)
    if path == final and read_weights(path).training["finished"]:
        return "up to date"
    outcome = "resumed" if path.exists() else "trained"
    start = start_file(profile, out, run)
    if profile.processes <= 1:
        train(run.resolved(), run.corpus, path, start)
    else:
        command = [sys.executable, "-m", "torch.distributed.run", "--master-addr=127.0.0.1"]
        command += [f"--nproc-per-node={profile.processes}", "-m", "--", "tvf", "train", str(path)]
        options = {"profile": profile.name, "recipe": name, "settings": settings, "start": start}
        command += [f"--{option}={value}" for option, value in options.items() if value]
        if subprocess.run(command).returncode:
            raise TvfError(f"training '{name}' under torchrun failed; its messages are above")
    if path != final:
        install(path, final, out)
        shutil.rmtree(path.parent)
    return outcome


def train_all(profile: Profile, out: Path, settings: Path | None = None) -> Iterator[tuple[str, str]]:
    """Bring every distinct run up to date. Yields each name with its outcome.

    A run takes one thread, so the cores are filled with runs side by side. Those that begin from another's
    weights go in a later round. In each round the longest starts first, so that none is left to finish alone.
    """
    rounds = defaultdict[int, dict[str, float]](dict)
    for name, run in distinct_runs(profile).items():
        _ = run.corpus  # decoded here, once, and not by two workers at a time
        recipe = run.resolved()
        rounds[len(profile.lineage(recipe.start))][name] = recipe.steps * recipe.batch * recipe.seconds
    jobs = 1 if profile.processes > 1 or uses_gpu() else profile.jobs
    with parallel_config("loky", inner_max_num_threads=1):
        for _, lengths in sorted(rounds.items()):
            names = sorted(lengths, key=lambda name: -lengths[name])
            tasks = (delayed(ensure_trained)(profile, out, name, settings) for name in names)
            yield from zip(names, Parallel(jobs, batch_size=1, return_as="generator")(tasks), strict=True)
