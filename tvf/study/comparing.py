"""`tvf compare`: any denoisers on one test, in one table, with paired intervals.

Every table has a row for the unprocessed input, since a score means little without the score of doing
nothing.
"""

import os
import re
import secrets
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import torch

from tvf.data.folders import by_name, partners
from tvf.data.testsets import TESTS, Item, load_tests, mixtures
from tvf.errors import TvfError, require, suggestion
from tvf.evaluation.alignment import find_delay
from tvf.evaluation.measures import Measure, chosen_measures
from tvf.evaluation.metrics import LONGEST_S
from tvf.evaluation.scores import BASELINES, Estimate, Row, interval, read_scores
from tvf.evaluation.scoring import UNPROCESSED, System, baseline_system, model_system, score
from tvf.files import key_of
from tvf.filters.bands import SAMPLE_RATE
from tvf.media.reading import read_mono
from tvf.models.weights import SHIPPED
from tvf.project import data_folder
from tvf.runtime.engine import engine_for_files
from tvf.study.results import decimals
from tvf.study.settings import Material, load_profile

# From what a user writes, such as `gtcrn` or a folder, to a system or a set of test files. `tvf compare`
# takes any mix of denoisers, on any of our tests or on a folder. This notebook works out what each name
# means.

# The default is `dev`, our validation mixtures. Whoever compares designs is making a choice, and a test set
# that has been used for choosing no longer tells the truth.
NAMED_TESTS = ("dev", "everyday", *TESTS, "sample")


def items_of(test: str | os.PathLike[str]) -> list[Item]:
    """The files of a named test, or of a folder with `clean*` and `noisy*` inside."""
    profile = load_profile("open")
    if test == "dev":
        return [*mixtures(profile.dev_speech, profile.dev_noise, profile.dev_clips, profile.seed)]
    if test == "everyday":
        return [
            *mixtures(profile.everyday_speech, profile.everyday_noise, profile.everyday_clips, profile.seed)
        ]
    if test in TESTS:
        return Material(profile)[str(test)]
    if test != "sample" and not Path(test).expanduser().is_dir():
        raise TvfError(f"'{test}' is neither a folder nor a test; {suggestion(str(test), NAMED_TESTS)}")
    return load_tests(os.fspath(test))["standard"]


# A function or a module has no identity that we could check, so it gets a new one each time, and its scores
# are never reused.
Denoiser = str | os.PathLike[str] | Callable[[Any], Any]
UNCACHED = "uncached"


def _called(denoiser: Callable[[Any], Any], audio: np.ndarray) -> np.ndarray:
    if not isinstance(denoiser, torch.nn.Module):
        output = denoiser(audio.astype(np.float32))
    else:
        modes, device = (
            {part: part.training for part in denoiser.modules()},
            next(denoiser.parameters(), torch.empty(0)).device,
        )
        try:
            with torch.no_grad():
                output = denoiser.eval()(torch.tensor(audio, dtype=torch.float32, device=device)[None])
        finally:
            for part, training in modes.items():
                part.training = training
    output = np.asarray(output.detach().cpu() if isinstance(output, torch.Tensor) else output).squeeze()
    if output.shape != audio.shape:
        raise TvfError(f"it must return audio of its input's shape, {audio.shape}, but gave {output.shape}")
    return output


def _folder_system(name: str, folder: Path, items: list[Item]) -> System:
    """The files of a folder of outputs are matched to the test's by name, with any suffix that the denoiser
    added. They are scored as they are, so we look for a delay in the first one and warn of it.
    """
    files, wanted = by_name(folder), {item.name: item for item in items}
    named = partners(wanted, files.keys() - wanted.keys()) | {
        file: file for file in files.keys() & wanted.keys()
    }
    outputs = {(wanted[item].snr_db, item): files[file][0] for file, item in named.items()}
    if not outputs:
        raise TvfError(
            f"{folder}: no file is named like one of the test's, such as {items[0].name}; if they are "
            "in a subfolder, name that"
        )
    first = next(item for item in items if (item.snr_db, item.name) in outputs)
    delay = find_delay(first.read(LONGEST_S)[0], read_mono(outputs[first.snr_db, first.name], LONGEST_S), 0)
    if delay:
        late = f"{1000 * delay / SAMPLE_RATE:.1f} ms"
        warnings.warn(
            f"{folder}: its sound is {late} late, which lowers its scores; remove the delay", stacklevel=2
        )
    return System(name, "folder", outputs=outputs)


def system_of(name: str, denoiser: Denoiser, items: list[Item]) -> System:
    """A shipped model, a baseline, a weights file, a folder of outputs, a function or a module, as a system."""
    if callable(denoiser):
        return System(name, f"{UNCACHED} {secrets.token_hex(8)}", partial(_called, denoiser))
    if not isinstance(denoiser, str | os.PathLike):
        raise TvfError(
            f"{name}: expected a name, a path, a function or a module, got a {type(denoiser).__name__}"
        )
    if denoiser == UNPROCESSED.name:
        return replace(UNPROCESSED, name=name)
    if denoiser in BASELINES:
        if (baseline := baseline_system(str(denoiser))) is None:
            raise TvfError(f"the weights of {denoiser} are not here; run: tvf data download {denoiser}")
        return replace(baseline, name=name)
    if denoiser in SHIPPED or Path(denoiser).is_file():
        engine_for_files(denoiser)  # refuses, now, weights that cannot be run
        return model_system(name, denoiser)
    if Path(denoiser).is_dir():
        return _folder_system(name, Path(denoiser), items)
    known = (*SHIPPED, *BASELINES, UNPROCESSED.name)
    raise TvfError(f"'{denoiser}' is no model, baseline, file or folder; {suggestion(str(denoiser), known)}")


def systems_of(denoisers: Mapping[str, Denoiser] | Sequence[Denoiser], items: list[Item]) -> list[System]:
    """The unprocessed input, and then each denoiser. One that has no name given is called as it was written."""

    def label(denoiser: Denoiser) -> str:
        return getattr(denoiser, "__name__", type(denoiser).__name__) if callable(denoiser) else str(denoiser)

    if not isinstance(denoisers, Mapping):
        listed = (
            [denoisers]
            if isinstance(denoisers, str | os.PathLike) or callable(denoisers)
            else list(denoisers)
        )
        if len(denoisers := {label(denoiser): denoiser for denoiser in listed}) < len(listed):
            raise TvfError("two systems have the same name; name each of them, in a dictionary")
    if denoisers.get(UNPROCESSED.name, UNPROCESSED.name) != UNPROCESSED.name:
        raise TvfError(f"'{UNPROCESSED.name}' is the name of the noisy input; choose another")
    named = {UNPROCESSED.name: UNPROCESSED.name, **denoisers}
    return [system_of(name, denoiser, items) for name, denoiser in named.items()]


def _scored(
    systems: list[System], items: list[Item], measures: list[Measure], folder: Path, jobs: int
) -> dict[str, dict[str, Row]]:
    """Scores are kept in a cache, in a file for each system's identity. Those of a function or a module go to a
    temporary folder instead, and are computed in this process, since the user's code may not survive being
    sent to another.
    """
    stored = {
        system.name: replace(system, name=key_of(system.identity, str(system.outputs))) for system in systems
    }
    requested = [(system, measure) for system in stored.values() for measure in measures]
    score([(item, requested) for item in items], folder, jobs)
    return {name: read_scores(folder / f"{system.name}.csv") for name, system in stored.items()}


def file_scores(
    systems: list[System], items: list[Item], measures: list[Measure], jobs: int = -1
) -> dict[str, dict[str, Row]]:
    """The rows of each system, by file."""
    fresh = [system for system in systems if system.identity.startswith(UNCACHED)]
    cache = data_folder() / "scores" / key_of([(item.name, str(item.noisy), item.snr_db) for item in items])
    rows = _scored(
        [system for system in systems if system not in fresh], items, measures, cache / "systems", jobs
    )
    with TemporaryDirectory() as folder:
        rows |= _scored(fresh, items, measures, Path(folder) / "your code", 1)
    return {system.name: rows[system.name] for system in systems}


def _common_files(rows: dict[str, dict[str, Row]], items: list[Item], columns: list[str]) -> list[str]:
    """A mean is taken over the files that every system has scores for, so that the rows can be compared. A file
    that had to be left out is named, with the reason.
    """
    faults = {
        item.name: f"{item.name} from {system}: {scored[item.name].problems[column]}"
        for item in items
        for system, scored in rows.items()
        for column in columns
        if column not in scored[item.name].values
    }
    example = next(iter(faults.values()), "")
    if len(faults) == len(items):
        raise TvfError(f"no file could be scored for every system; for example, {example}")
    if faults:
        warnings.warn(
            f"{len(faults)} of {len(items)} files are left out of every row; for example, {example}",
            stacklevel=3,
        )
    return [item.name for item in items if item.name not in faults]


def compare(
    systems: Mapping[str, Denoiser] | Sequence[Denoiser],
    test: str | os.PathLike[str] = "dev",
    *,
    metrics: Sequence[str] = ("pesq", "estoi", "si_sdr"),
    against: str = "unprocessed",
    jobs: int = -1,
) -> pd.DataFrame:
    """Score several denoisers on the same files, and say how sure each difference is.

    Args:
        systems: A list of denoisers, or a dictionary of them by the names to show. Each is a shipped model
            ("paper"), a baseline ("gtcrn"), a weights file, a folder of outputs, a PyTorch module from
            (batch, samples) to the same, or a function from a NumPy array (samples,) to the same. The sound is
            at 48 kHz, and outputs must have no delay.
        test: "dev" (our validation mixtures), "everyday", "standard", `hard_-5`, `hard_0`, `hard_5`, "sample",
            or a folder with `clean*` and `noisy*` inside.
        metrics: Any of the names that `tvf evaluate --metric` takes.
        against: The system that the others are compared with.
        jobs: How many processes to score with. -1 means one for each core.

    Returns:
        A row for each system, the unprocessed input first. For each metric M, the column M is the mean, `M_diff`
        is the mean difference from `against`, and `M_low` and `M_high` bound the paired 95% interval of that
        difference. The interval covers the choice of files, and not the seed of training. `files` is their count.

    Raises:
        TvfError: If a name is unknown, a corpus or a baseline has not been downloaded, or no file can be scored.

    Example:
        >>> import tvf
        >>> table = tvf.compare({"ours": "paper"}, test="sample", metrics=["si_sdr"], jobs=1)
        >>> list(table.index), bool(table.loc["ours", "si_sdr_diff"] > 0)
        (['unprocessed', 'ours'], True)
    """
    if "pesq" in metrics:
        require("reproduce")
    measures, items = (
        chosen_measures([metrics] if isinstance(metrics, str) else list(metrics), [], []),
        items_of(test),
    )
    named = systems_of(systems, items)
    if against not in (names := [system.name for system in named]):
        raise TvfError(f"'{against}' is not among the systems; {suggestion(against, names)}")
    rows, columns = (
        file_scores(named, items, measures, jobs),
        [c for measure in measures for c in measure.columns],
    )
    files, table = _common_files(rows, items, columns), pd.DataFrame(index=pd.Index(names, name="system"))
    for column in columns:
        scores = pd.DataFrame({name: [rows[name][file].values[column] for file in files] for name in names})
        table[column] = scores.mean()
        table[[f"{column}_{part}" for part in ("diff", "low", "high")]] = [
            interval(scores[name] - scores[against]) for name in names
        ]
    return table.assign(files=len(files))


def as_text(table: pd.DataFrame, against: str) -> str:
    """A table from `compare`, for a terminal.

    The command prints the same table, with each difference beside its mean.
    """
    cells = pd.DataFrame(index=table.index.rename(None))
    for column in table.columns[:-1:4]:
        digits = decimals(column)
        changes = (
            Estimate(*row).text(f"+.{digits}f")
            for row in table.filter(regex=f"^{re.escape(column)}_(diff|low|high)$").to_numpy()
        )
        cells[column] = [
            f"{mean:.{digits}f}" + f"  {change}".replace("−", "-") * (name != against)
            for name, mean, change in zip(table.index, table[column], changes)
        ]
    widths = cells.map(len).max()
    text = cells.to_string(
        justify="left", formatters={name: f"{{:<{width + 2}}}".format for name, width in widths.items()}
    )
    legend = f"then the difference from {against} with its paired 95% interval"
    return f"{text}\n\nMeans over {table['files'].iloc[0]} files, {legend}."
