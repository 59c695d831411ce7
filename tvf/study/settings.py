"""The profiles of `settings.ini`, checked name by name, and the recordings that each names."""

import math
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from pathlib import Path

from tvf.data import kept, scene_tests, testsets
from tvf.data.corpora import load_pools
from tvf.data.download import download_all, known_names, location, select
from tvf.data.testsets import READINGS, TESTS, Item, mixtures, remixed, subset
from tvf.errors import PathError, TvfError, naming, require, suggestion
from tvf.evaluation.scores import BASELINES
from tvf.hearing import STANDARD_LOSSES
from tvf.project import PROJECT
from tvf.training.recipe import RECORDINGS, Recipe, parsed, read_settings

HARD_SNRS_DB = {test: snr_db for test, snr_db in TESTS.items() if snr_db is not None}
TONES_DB = {"tone_none": None, "tone_35": -35.0, "tone_25": -25.0}  # of a room tone in the clean speech
KEPT_SETS = {  # the sets with nothing to remove, with their metrics: three tests, and four for validation
    "kept_room": ("level", "estoi"),
    "kept_music": ("level",),
    "kept_clean": ("pesq",),
    "dev_room": ("level", "estoi"),
    "dev_music": ("level",),
    "dev_singing": ("level",),
    "dev_clean": ("pesq",),
}
MIXED_SETS = ("dev", "everyday", "dev_ears", "ears")  # that others can run their denoisers on
REQUIRED = {"out", "test", "seeds", "loss_weights", "alphas", "ablation_clips", "jobs", "speech", "noise"}
REQUIRED |= {"narrow_noise", "everyday_speech", "everyday_noise", "dev_speech", "dev_noise"}
NEEDS = {  # what a setting cannot do without
    "dev_clips": ("rivals", "probes", "variants", "typing_clips", "kept_clips"),
    "everyday_clips": ("recognisers", "half_strength", "listeners", "kept_clips", "ear_scenes"),
    "ear_scenes": ("ear_models",),
    "typing_noise": ("typing_clips",),
}
Names = tuple[str, ...]


@dataclass(frozen=True)
class Profile:
    """One experiment. `docs/settings.md` explains each field."""

    name: str
    recipes: dict[str, Recipe]
    out: str = "build"
    download: bool = False
    speech: Names = ("sample",)
    noise: Names = ("sample",)
    noise_shares: tuple[float, ...] = ()
    skip_demand: bool = False
    narrow_noise: Names = ("sample",)
    test: str = "sample"
    subset: int = 100
    small_subset: int = 0
    seed: int = 0
    remix: str = "own"
    reading_files: int = 0
    everyday_speech: Names = ("sample",)
    everyday_noise: Names = ("sample",)
    everyday_clips: int = 0
    dev_speech: Names = ("sample",)
    dev_noise: Names = ("sample",)
    dev_clips: int = 0
    typing_noise: Names = ("impacts",)
    typing_clips: int = 0
    kept_clips: int = 0
    kept_room: str = "surrey-room-a"
    kept_music: Names = ("technologist",)
    ear_scenes: int = 0
    ear_models: Names = ()
    levels_db: tuple[float, ...] = ()
    half_strength: Names = ()
    recognisers: Names = ()
    transcribed_clips: int = 120
    models: Names = ("paper",)
    seeds: int = 1
    rivals: Names = ()
    probes: Names = ()
    variants: Names = ()
    seeded_variants: Names = ()
    retrain: bool = False
    listeners: Names = ()
    device: bool = False
    baselines: Names = ("rnnoise", "gtcrn", "deepfilternet3")
    external: Names = ()
    loss_weights: tuple[float, ...] = (1e3, 5e4, 2e5)
    alphas: tuple[float, ...] = (0.0, 0.25, 0.5, 0.75, 1.0)
    epochs: int = 0
    short_steps: int = 0
    ablation_steps: int = 0
    ablation_clips: int = 64
    ablation_speech: Names = ()
    ablation_noise: Names = ()
    ablation_base: str = ""
    processes: int = 1
    jobs: int = -1

    def lineage(self, *models: str) -> list[str]:
        """The recipes that lead to these models, in the order of training."""
        named = filter(None, models)
        return [name for model in named for name in (*self.lineage(self.recipes[model].start), model)]

    @property
    def named(self) -> list[str]:
        """The recipes that its settings name."""
        models = (
            *self.models,
            *self.ear_models,
            *self.rivals,
            *self.probes,
            *self.variants,
            self.ablation_base,
        )
        return list(filter(None, models))

    def sources(self) -> list[str]:
        """Every corpus or folder of recordings that the profile reads."""
        named = [*self.speech, *self.noise, *self.narrow_noise, *self.ablation_speech, *self.ablation_noise]
        named += self.everyday_speech + self.everyday_noise if self.everyday_clips else ()
        named += self.dev_speech + self.dev_noise if self.dev_clips else ()
        named += self.typing_noise if self.typing_clips else ()
        if self.kept_clips:
            named += [self.kept_room, *self.kept_music, Recipe.music, Recipe.singing]
        named += [self.kept_room] if self.ear_scenes else ()
        for recipe in (self.recipes[name] for name in self.lineage(*self.named)):
            named += [recipe.head, recipe.validation_head] if recipe.architecture.ears == 2 else ()
            named += [getattr(recipe, role) for share, role in RECORDINGS.items() if getattr(recipe, share)]
        return [*named, self.test]


def _faults(profile: Profile) -> Iterator[str]:
    """What is wrong with a profile, the plainest first."""
    values = vars(profile)
    for name, value in values.items():
        if isinstance(value, int) and value < 0 and name != "jobs":
            yield f"{name} must be zero or more, got {value}"
        if not value and name in REQUIRED:
            yield f"{name} cannot be empty or zero"
    for needed, names in NEEDS.items():
        yield from (f"{name} needs {needed}" for name in names if values[name] and not values[needed])
    if not all(0 <= alpha <= 1 for alpha in profile.alphas):
        yield "alphas must lie from 0 to 1"
    shares = profile.noise_shares
    if shares and (len(shares) != len(profile.noise) or not all(0 < share < math.inf for share in shares)):
        yield f"noise_shares needs a positive number for each of the {len(profile.noise)} entries of noise"
    for name in profile.named:
        if name not in profile.recipes:
            yield f"the model '{name}' has no section [{profile.name}.{name}]"
        elif (profile.recipes[name].architecture.ears == 2) != (name in profile.ear_models):
            yield f"ear_models is for the binaural family, and the other lists are not; move '{name}'"
    for place, (name, recipe) in enumerate(profile.recipes.items()):
        if recipe.start not in ("", *list(profile.recipes)[:place]):
            yield f"'{name}' starts from '{recipe.start}', which is not an earlier recipe of the profile"
    for what, given, known in (
        ("baseline", profile.baselines, BASELINES),
        ("remix", [profile.remix], READINGS),
        ("listener", profile.listeners, STANDARD_LOSSES),
        ("variant in seeded_variants", profile.seeded_variants, profile.variants),
        ("model in half_strength", profile.half_strength, profile.models),
    ):
        yield from (
            f"unknown {what} '{name}'; {suggestion(name, known)}" for name in given if name not in known
        )
    if "paper" not in profile.models:
        yield "models must include paper"
    if (profile.ablation_steps or profile.listeners) and "plus" not in profile.models:
        yield "ablation_steps and listeners need plus among the models"
    for entry in profile.external:
        if not re.fullmatch(r"[A-Za-z][\w-]*\s*:.+", entry):
            yield f"external takes entries of the form 'name: folder', got '{entry}'"


def _profile(name: str, texts: dict[str, str], recipes: dict[str, Recipe]) -> Profile:
    kinds = {field.name: field.type for field in fields(Profile)[2:]}
    for setting in texts.keys() - kinds.keys():
        raise TvfError(f"unknown setting '{setting}'; {suggestion(setting, kinds)}")
    own = {title.partition(".")[2]: recipes[title] for title in recipes if title.startswith(f"{name}.")}
    profile = Profile(name, own, **{key: parsed(key, text, kinds[key]) for key, text in texts.items()})
    if fault := next(_faults(profile), None):
        raise TvfError(fault)
    return profile


def load_profile(name: str, path: Path | None = None) -> Profile:
    """One profile of a settings file, by default the project's. The whole file is checked."""
    path = path or PROJECT / "settings.ini"
    sections, recipes = read_settings(path)
    for wanted in (name, *(title.partition(".")[0] for title in recipes)):
        if wanted not in sections:
            raise PathError(path, f"unknown profile '{wanted}'; {suggestion(wanted, sections)}")
    profiles = {}
    for title, texts in sections.items():
        with naming(f"{path} [{title}]"):
            profiles[title] = _profile(title, texts, recipes)
    return profiles[name]


class Material(dict[str, list[Item]]):
    """The items of each set, which is built when first asked for. `docs/settings.md` describes the sets."""

    def __init__(self, profile: Profile) -> None:
        self.profile = profile

    def __missing__(self, name: str) -> list[Item]:
        return self.setdefault(name, list(self._build(name, self.profile, self.profile.seed)))

    @property
    def subset(self) -> list[str]:
        return subset(self["standard"], self.profile.subset, self.profile.seed)

    @property
    def small_subset(self) -> list[str]:
        count = min(len(self.subset), self.profile.small_subset or len(self.subset))
        return subset(self["standard"], count, self.profile.seed)

    def _kept(self, name: str, profile: Profile, seed: int) -> list[Item]:
        tested = name.startswith("kept")
        speech = profile.everyday_speech if tested else profile.dev_speech
        if name.endswith("clean"):
            return kept.clean_items(speech, profile.kept_clips, seed)
        if name.endswith("room"):
            return kept.room_items(speech, profile.kept_room if tested else "", profile.kept_clips, seed)
        if name.endswith("music"):
            return kept.excerpts(profile.kept_music if tested else [Recipe.music], "music")
        return kept.excerpts([Recipe.singing], "singing")

    def _build(self, name: str, profile: Profile, seed: int) -> Iterable[Item]:
        if name == "standard":
            return testsets.load_tests(profile.test)["standard"]
        if name in HARD_SNRS_DB:
            return remixed(self["standard"], HARD_SNRS_DB[name], profile.remix)
        if name == "everyday":
            return mixtures(profile.everyday_speech, profile.everyday_noise, profile.everyday_clips, seed)
        if name == "dev":
            return mixtures(profile.dev_speech, profile.dev_noise, profile.dev_clips, seed)
        if name == "ears":
            sources = profile.everyday_speech, profile.everyday_noise, profile.kept_room
            return scene_tests.scene_items(*sources, profile.ear_scenes, seed)
        if name == "dev_ears":
            sources = profile.dev_speech, profile.dev_noise, Recipe.validation_head
            return scene_tests.scene_items(*sources, profile.ear_scenes, seed)
        if name == "ears_alone":
            return scene_tests.lone_items(
                profile.everyday_speech, profile.kept_room, math.ceil(profile.ear_scenes / 6), seed
            )
        if name == "typing":
            return testsets.typing_items(profile.dev_speech, profile.typing_noise, profile.typing_clips, seed)
        if name in KEPT_SETS:
            return self._kept(name, profile, seed)
        if name in TONES_DB:
            plain = mixtures(profile.speech, profile.dev_noise, profile.dev_clips, seed, (5, 10, 15, 20))
            return [replace(item, tone_db=TONES_DB[name]) for item in plain]
        if name == "validation":  # which scores the ablations
            entries = profile.ablation_speech or profile.speech, profile.ablation_noise or profile.noise
            return testsets.validation_items(load_pools(*entries, held_out=True), profile.ablation_clips)
        chosen = subset(self["standard"], profile.reading_files, seed)
        return [
            replace(item, name=f"{item.name}_{snr_db:+g}")
            for snr_db in HARD_SNRS_DB.values()
            for item in remixed(self["standard"], snr_db, name.removeprefix("reading_"))
            if item.name in chosen
        ]


def fetch(profile: Profile) -> None:
    """Download what the profile names, if it may. A missing corpus stops a run, and a missing baseline does not."""
    if profile.recognisers:
        require("words")
    mirror = os.environ.get("TVF_MIRROR")
    if profile.download:
        list(download_all(select([name for name in profile.sources() if name in known_names()]), mirror))
    baselines = select([name for name in profile.baselines if name in known_names()])
    try:
        list(download_all(baselines if profile.download else [], mirror))
    except TvfError as error:
        print(error)
    for name in (source.name for source in baselines if not location(source)):
        print(f"{name} is left out, since its weights are not here; run: tvf data download {name}")
