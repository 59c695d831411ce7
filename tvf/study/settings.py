"""The profiles of `settings.ini`, checked name by name.

A misspelt setting that is silently ignored can waste a day of training. Here each name must be a field of a
dataclass, whose type also says how to read its value.
"""

import configparser
import math
import os
import re
import warnings
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, get_args, get_origin

from tvf.data.corpora import load_pools
from tvf.data.download import download, download_all, known_names, location, select
from tvf.data.testsets import (
    READINGS,
    TESTS,
    Item,
    load_tests,
    mixtures,
    remixed,
    subset,
    typing_items,
    validation_items,
)
from tvf.errors import TvfError, naming, require, suggestion
from tvf.evaluation.scores import BASELINES
from tvf.files import read_text
from tvf.hearing.audiograms import STANDARD
from tvf.project import PROJECT
from tvf.training.recipe import Recipe, amended, ignored

FORMAT = 2  # which adds `extends`, and applies sections, spacing and cell to the paper's family too


def _check(profile: "Profile") -> None:
    counts = (
        "subset",
        "small_subset",
        "reading_files",
        "everyday_clips",
        "dev_clips",
        "typing_clips",
        "transcribed_clips",
    )
    for name in (*counts, "seed", "epochs", "short_steps", "ablation_steps"):
        if getattr(profile, name) < 0:
            raise TvfError(f"{name} must be zero or more, got {getattr(profile, name)}")
    data = (
        "speech",
        "noise",
        "narrow_noise",
        "everyday_speech",
        "everyday_noise",
        "dev_speech",
        "dev_noise",
    )
    for name in (*data, "loss_weights", "alphas", "ablation_clips", "jobs", "test", "out"):
        if not getattr(profile, name):
            raise TvfError(f"{name} cannot be empty or zero")
    if not all(0 <= alpha <= 1 for alpha in profile.alphas):
        raise TvfError("alphas must lie from 0 to 1")
    shares = profile.noise_shares
    if shares and (len(shares) != len(profile.noise) or not all(0 < share < math.inf for share in shares)):
        raise TvfError(
            f"noise_shares needs a positive number for each of the {len(profile.noise)} entries of noise"
        )
    for name in set(profile.seeded_variants) - set(profile.variants):
        raise TvfError(f"seeded_variants names '{name}', which is not among the variants")
    if profile.seeds < 1:
        raise TvfError(f"seeds must be one or more, got {profile.seeds}")
    for what, given, known in (
        ("baseline", profile.baselines, tuple(BASELINES)),
        ("remix", [profile.remix], tuple(READINGS)),
        ("listener", profile.listeners, tuple(STANDARD)),
    ):
        for name in set(given) - set(known):
            raise TvfError(f"unknown {what} '{name}'; {suggestion(name, known)}")
    for entry in profile.external:
        if not re.fullmatch(r"[A-Za-z][\w-]*\s*:.+", entry):
            raise TvfError(f"external takes entries of the form 'name: folder', got '{entry}'")


@dataclass(frozen=True)
class Profile:
    """One experiment. `docs/settings.md` explains each field."""

    name: str
    out: str = "build"
    speech: tuple[str, ...] = ("sample",)
    noise: tuple[str, ...] = ("sample",)
    narrow_noise: tuple[str, ...] = ("sample",)
    test: str = "sample"
    subset: int = 100
    seed: int = 0
    download: bool = False
    models: tuple[str, ...] = ("paper",)
    baselines: tuple[str, ...] = ("rnnoise", "gtcrn", "deepfilternet3")
    external: tuple[str, ...] = ()
    loss_weights: tuple[float, ...] = (1e3, 5e4, 2e5)
    alphas: tuple[float, ...] = (0.0, 0.25, 0.5, 0.75, 1.0)
    epochs: int = 0
    short_steps: int = 0
    ablation_steps: int = 0
    ablation_clips: int = 64
    ablation_speech: tuple[str, ...] = ()
    ablation_noise: tuple[str, ...] = ()
    processes: int = 1
    jobs: int = -1
    recipes: dict[str, Recipe] = field(default_factory=dict)
    seeds: int = 1
    small_subset: int = 0
    rivals: tuple[str, ...] = ()
    probes: tuple[str, ...] = ()
    remix: str = "own"
    reading_files: int = 0
    everyday_speech: tuple[str, ...] = ("sample",)
    everyday_noise: tuple[str, ...] = ("sample",)
    everyday_clips: int = 0
    dev_speech: tuple[str, ...] = ("sample",)
    dev_noise: tuple[str, ...] = ("sample",)
    dev_clips: int = 0
    listeners: tuple[str, ...] = ()
    device: bool = False
    ablation_base: str = ""
    variants: tuple[str, ...] = ()
    seeded_variants: tuple[str, ...] = ()
    retrain: bool = False
    noise_shares: tuple[float, ...] = ()
    skip_demand: bool = False
    typing_noise: tuple[str, ...] = ("impacts",)
    typing_clips: int = 0
    recognisers: tuple[str, ...] = ()
    transcribed_clips: int = 120
    half_strength: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        _check(self)


def _parsed(name: str, text: str, kind: Any) -> Any:
    text = text.strip()
    text = text[1:-1] if re.fullmatch(r'"[^"]*"|\'[^\']*\'', text) else text
    if get_origin(kind) is tuple:
        return tuple(
            _parsed(name, part, get_args(kind)[0]) for part in re.split(r"[,\n]", text) if part.strip()
        )
    try:
        return configparser.ConfigParser.BOOLEAN_STATES[text.lower()] if kind is bool else kind(text)
    except (KeyError, ValueError):
        wanted = {bool: "yes or no", int: "a whole number", float: "a number"}[kind]
        raise TvfError(f"{name} must be {wanted}, got '{text}'") from None


_NO_SETTINGS = ("name", "recipes", "architecture", "paper_sections", "paper_spacing", "paper_cell")


def _typed(texts: dict[str, str], *classes: Any) -> list[dict[str, Any]]:
    """Share out `name = text` pairs among the dataclasses that have such a field, as typed values."""
    kinds = [{f.name: f.type for f in fields(cls) if f.name not in _NO_SETTINGS} for cls in classes]
    known = {name for group in kinds for name in group}
    for name in texts:
        if name not in known:
            raise TvfError(f"unknown setting '{name}'; {suggestion(name, known)}")
    return [
        {name: _parsed(name, text, group[name]) for name, text in texts.items() if name in group}
        for group in kinds
    ]


def _sections(path: Path) -> dict[str, dict[str, str]]:
    parser = configparser.ConfigParser(
        interpolation=None, inline_comment_prefixes=("#", ";"), default_section="\0"
    )
    try:
        parser.read_string(read_text(path), source=path.name)
    except configparser.Error as error:
        raise TvfError(" ".join(str(error).split())) from error
    sections = {name.strip().lower(): dict(parser[name]) for name in parser.sections()}
    header = sections.setdefault("tvf", {"format": str(FORMAT)})
    if set(header) != {"format"}:
        raise TvfError("the [tvf] section holds 'format' and nothing else")
    if _parsed("format", header["format"], int) > FORMAT:
        raise TvfError(f"format {header['format']} is newer than this tvf reads ({FORMAT}); upgrade tvf")
    return sections


def _recipe(texts: dict[str, str], earlier: dict[str, Recipe], version: int, place: str) -> Recipe:
    """The recipe of one section: the defaults, or the earlier recipe that it `extends`, with its own settings."""
    base = _parsed("extends", texts.get("extends", ""), str).lower()
    if base and base not in earlier:
        raise TvfError(f"it extends '{base}', which is not an earlier recipe of the profile")
    own = {name: text for name, text in texts.items() if name != "extends"}
    recipe = amended(earlier[base] if base else Recipe(), own, rename=version > 1)
    for sentence in ignored(recipe, own, rename=version > 1):
        cure = " in format 1; set format = 2" * (sentence not in ignored(recipe, own))
        warnings.warn(f"{place}: {sentence}{cure}", stacklevel=2)
    return recipe


def _profile(path: Path, name: str, sections: dict[str, dict[str, str]]) -> Profile:
    recipes, version = dict[str, Recipe](), _parsed("format", sections["tvf"]["format"], int)
    for title, texts in sections.items():
        if title.startswith(f"{name}."):
            with naming(f"{path} [{title}]"):
                recipes[title.split(".", 1)[1]] = _recipe(texts, recipes, version, f"{path} [{title}]")
    with naming(f"{path} [{name}]"):
        profile = Profile(name, recipes=recipes, **_typed(sections[name], Profile)[0])
        for model in (
            *profile.models,
            *profile.rivals,
            *profile.probes,
            *profile.variants,
            *filter(None, [profile.ablation_base]),
        ):
            if model not in recipes:
                raise TvfError(f"the model '{model}' has no section [{name}.{model}]")
        for place, (model, recipe) in enumerate(recipes.items()):
            if recipe.start not in ("", *list(recipes)[:place]):
                raise TvfError(
                    f"'{model}' starts from '{recipe.start}', which is not an earlier recipe of the profile"
                )
        if profile.ablation_steps and "plus" not in profile.models:
            raise TvfError("ablation_steps needs plus among the models")
        if (profile.rivals or profile.probes or profile.variants) and not profile.dev_clips:
            raise TvfError(
                "variants, rivals and probes need dev_clips, the validation mixtures that they are scored on"
            )
        if profile.typing_clips and not (profile.dev_clips and profile.typing_noise):
            raise TvfError("typing_clips needs dev_clips and typing_noise")
        if (profile.recognisers or profile.half_strength) and not profile.everyday_clips:
            raise TvfError("recognisers and half_strength need everyday_clips")
        for model in set(profile.half_strength) - set(profile.models):
            raise TvfError(f"half_strength names '{model}', which is not among the models")
        if profile.listeners and not (profile.everyday_clips and "plus" in profile.models):
            raise TvfError("listeners need everyday_clips, and plus among the models")
        if "paper" not in profile.models:
            raise TvfError("models must include paper")
    return profile


def load_profile(name: str, path: Path | None = None) -> Profile:
    """One profile of a settings file, by default the project's. The whole file is checked."""
    path = path or PROJECT / "settings.ini"
    with naming(path):
        sections = _sections(path)
        titles = [title for title in sections if title != "tvf"]
        profiles = {title: _profile(path, title, sections) for title in titles if "." not in title}
        for wanted in (name, *(title.split(".")[0] for title in titles)):
            if wanted not in profiles:
                raise TvfError(f"unknown profile '{wanted}'; {suggestion(wanted, profiles)}")
    return profiles[name]


# The files of every test and validation set of a profile, and the subsets of them. | Set | Kind | What it is
# | |---|---|---| | `standard`, `hard_-5`, `hard_0`, `hard_5` | Test | The paper's pairs, as they are and
# remixed | | `everyday` | Test | Other speakers, in the noise of cafes and streets | | `reading_NAME` | Test,
# for the baselines only | The hard tests under one reading of "remixed" | | `dev` | Validation | Mixtures
# like the everyday ones. They choose among rival recipes | | `tone_none`, `tone_35`, `tone_25` | Validation |
# Held-out speech whose clean side has a room tone that many dB down | | `validation` | Validation | The
# mixtures that score the ablations |

HARD_SNRS_DB = {test: snr_db for test, snr_db in TESTS.items() if snr_db is not None}
TONES_DB = {"tone_none": None, "tone_35": -35.0, "tone_25": -25.0}


class Material(dict[str, list[Item]]):
    """The items of each set, by its name.

    Each set is built when it is first asked for, so a profile needs only the recordings that it uses.
    """

    def __init__(self, profile: Profile) -> None:
        self.profile, pairs = profile, load_tests(profile.test)["standard"]
        self["standard"] = pairs
        self.update({test: remixed(pairs, snr_db, profile.remix) for test, snr_db in HARD_SNRS_DB.items()})
        self.subset = subset(pairs, profile.subset, profile.seed)
        counts = [count for count in (profile.subset, profile.small_subset) if count]
        self.small_subset = subset(pairs, min(counts, default=0), profile.seed)

    def __missing__(self, name: str) -> list[Item]:
        return self.setdefault(name, _build(self.profile, name, self["standard"]))


def _build(profile: Profile, name: str, pairs: list[Item]) -> list[Item]:
    if name == "everyday":
        return [
            *mixtures(profile.everyday_speech, profile.everyday_noise, profile.everyday_clips, profile.seed)
        ]
    if name == "dev":
        return [*mixtures(profile.dev_speech, profile.dev_noise, profile.dev_clips, profile.seed)]
    if name == "typing":
        return [*typing_items(profile.dev_speech, profile.typing_noise, profile.typing_clips, profile.seed)]
    if name in TONES_DB:
        plain = mixtures(profile.speech, profile.dev_noise, profile.dev_clips, profile.seed, (5, 10, 15, 20))
        return [replace(item, tone_db=TONES_DB[name]) for item in plain]
    if name == "validation":
        entries = profile.ablation_speech or profile.speech, profile.ablation_noise or profile.noise
        return validation_items(load_pools(*entries, held_out=True), profile.ablation_clips)
    chosen = subset(pairs, profile.reading_files, profile.seed)
    return [
        replace(item, name=f"{item.name}_{snr_db:+g}")
        for snr_db in HARD_SNRS_DB.values()
        for item in remixed(pairs, snr_db, name.removeprefix("reading_"))
        if item.name in chosen
    ]


# Getting a profile's recordings and third-party models in place. A missing corpus stops a run. A missing
# baseline does not: it is named, here and in the captions, and left out.


def entries(profile: Profile) -> tuple[str, ...]:
    """Every source or folder of recordings that the profile reads."""
    return (
        *profile.speech,
        *profile.noise,
        *profile.narrow_noise,
        *profile.ablation_speech,
        *profile.ablation_noise,
        *(profile.everyday_speech + profile.everyday_noise if profile.everyday_clips else ()),
        *(profile.dev_speech + profile.dev_noise if profile.dev_clips else ()),
        *(recipe.singing for recipe in profile.recipes.values() if recipe.singing_share),
        *(recipe.impacts for recipe in profile.recipes.values() if recipe.impact_share),
        *(profile.typing_noise if profile.typing_clips else ()),
        profile.test,
    )


def fetch(profile: Profile) -> list[str]:
    """Download and verify what the profile names, if it allows that. Returns notes on what is missing."""
    if profile.recognisers:
        require("words")
    mirror, notes = os.environ.get("TVF_MIRROR"), []
    named = [entry for entry in entries(profile) if entry in known_names()]
    list(download_all(select(named) if profile.download else [], mirror))
    for source in select([name for name in profile.baselines if name in known_names()]):
        try:
            if profile.download:
                download(source, mirror)
        except TvfError as error:
            notes.append(str(error))
        if location(source) is None:
            notes.append(
                f"{source.name} is left out, since its weights are not here; run: tvf data download {source.name}"
            )
    return notes
