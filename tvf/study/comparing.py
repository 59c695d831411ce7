"""`tvf compare`: any denoisers on one test, in one table, with paired intervals."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import torch

from tvf.data.testsets import TESTS, Item, load_tests
from tvf.errors import TvfError, require, suggestion
from tvf.evaluation import scoring
from tvf.evaluation.folders import timing_remarks
from tvf.evaluation.measures import chosen_measures, columns_of
from tvf.evaluation.scores import BASELINES, Row, interval
from tvf.evaluation.scoring import UNPROCESSED, System
from tvf.models.weights import SHIPPED
from tvf.runtime.engine import engine_for_files
from tvf.study.results import decimals, noises
from tvf.study.settings import MIXED_SETS, Material, load_profile

NAMED_TESTS = (*MIXED_SETS, *TESTS, "sample")
USUAL_METRICS = ("pesq", "estoi", "si_sdr")
UNCACHED = "your code"  # we cannot tell when a function or a module has changed
Denoiser = str | os.PathLike[str] | Callable


def items_of(test: str | os.PathLike[str]) -> list[Item]:
    """The files of a named test, or of a folder with `clean*` and `noisy*` inside."""
    if test not in NAMED_TESTS and not Path(test).expanduser().is_dir():
        raise TvfError(f"'{test}' is neither a folder nor a test; {suggestion(str(test), NAMED_TESTS)}")
    if test in (*MIXED_SETS, *TESTS):
        return Material(load_profile("open"))[str(test)]
    return load_tests(os.fspath(test))["standard"]


def _called(denoiser: Callable, audio: np.ndarray) -> np.ndarray:
    if isinstance(denoiser, torch.nn.Module):
        modes = {part: part.training for part in denoiser.modules()}
        device = next(denoiser.parameters(), torch.empty(0)).device
        try:
            with torch.no_grad():
                output = denoiser.eval()(torch.tensor(audio.T, dtype=torch.float32, device=device)[None])
            output = output.mT if audio.ndim == 2 else output
        finally:
            for part, training in modes.items():
                part.training = training
    else:
        output = denoiser(audio.astype(np.float32))
    output = np.asarray(output.detach().cpu() if isinstance(output, torch.Tensor) else output).squeeze()
    if output.ndim != audio.ndim or output.shape[1:] != audio.shape[1:]:
        raise TvfError(f"it must return the channels of its input of {audio.shape}, but gave {output.shape}")
    return output


def _system(name: str, denoiser: Denoiser, items: list[Item]) -> System:
    if callable(denoiser):
        return System(name, f"{UNCACHED} {name}", partial(_called, denoiser), align=True)
    if not isinstance(denoiser, str | os.PathLike):
        raise TvfError(
            f"{name}: expected a name, a path, a function or a module, not a {type(denoiser).__name__}"
        )
    if denoiser == UNPROCESSED.name:
        return replace(UNPROCESSED, name=name)
    if denoiser in BASELINES:
        if (baseline := scoring.baseline_system(str(denoiser))) is None:
            raise TvfError(f"the weights of {denoiser} are not here; run: tvf data download {denoiser}")
        return replace(baseline, name=name)
    if denoiser in SHIPPED or Path(denoiser).is_file():
        engine_for_files(denoiser)  # refuses, now, weights that cannot be run
        return scoring.model_system(name, denoiser)
    if Path(denoiser).is_dir():
        return scoring.folder_system(name, Path(denoiser), items)
    known = (*SHIPPED, *BASELINES, UNPROCESSED.name)
    raise TvfError(f"'{denoiser}' is no model, baseline, file or folder; {suggestion(str(denoiser), known)}")


def systems_of(denoisers: Mapping[str, Denoiser] | Sequence[Denoiser], items: list[Item]) -> list[System]:
    """The unprocessed input, and then each denoiser. One that has no name given is called as it was written."""
    if not isinstance(denoisers, Mapping):
        listed = (
            [denoisers] if isinstance(denoisers, str | os.PathLike) or callable(denoisers) else [*denoisers]
        )
        denoisers = {getattr(d, "__name__", type(d).__name__) if callable(d) else str(d): d for d in listed}
        if len(denoisers) < len(listed):
            raise TvfError("two systems have the same name; name each of them, in a dictionary")
    if denoisers.get(UNPROCESSED.name, UNPROCESSED.name) != UNPROCESSED.name:
        raise TvfError(f"'{UNPROCESSED.name}' is the name of the noisy input; choose another")
    return [
        _system(name, each, items) for name, each in {UNPROCESSED.name: UNPROCESSED.name, **denoisers}.items()
    ]


def _common_files(rows: dict[str, dict[str, Row]], items: list[Item], columns: list[str]) -> list[str]:
    """The files that every system has every score for, so that the means can be compared."""
    faults = {}
    for system, scored in rows.items():
        for remark in timing_remarks({item.name: scored[item.name] for item in items}):
            warnings.warn(f"{system}: {remark}", stacklevel=3)
        for item in items:
            if reasons := [
                reason for column, reason in scored[item.name].problems.items() if column in columns
            ]:
                faults[item.name] = f"for example, {item.name} from {system}: {reasons[0]}"
    example = next(iter(faults.values()), "")
    if len(faults) == len(items):
        raise TvfError(f"no file could be scored for every system; {example}")
    if faults:
        warnings.warn(
            f"{len(faults)} of {len(items)} files are left out of every row; {example}", stacklevel=3
        )
    return [item.name for item in items if item.name not in faults]


def compare(
    systems: Mapping[str, Denoiser] | Sequence[Denoiser],
    test: str | os.PathLike[str] = "dev",
    *,
    metrics: Sequence[str] = (),
    against: str = "unprocessed",
    jobs: int = -1,
) -> pd.DataFrame:
    """Score several denoisers on the same files, and say how sure each difference is.

    Args:
        systems: A list of denoisers, or a dictionary of them by the names to show. Each is a shipped model
            ("paper"), a baseline ("gtcrn"), a weights file, a folder of outputs, a PyTorch module from
            (batch, samples) to the same, or a function from a NumPy array (samples,) to the same. The sound is
            at 48 kHz. An output's delay is removed, as by `tvf evaluate`.
        test: "dev" (our validation mixtures), "everyday", "standard", `hard_-5`, `hard_0`, `hard_5`, "sample",
            or a folder with `clean*` and `noisy*` inside. In "ears" and its validation set "dev_ears" there are
            two channels, so a module gets (batch, 2, samples) and a function (samples, 2).
        metrics: Any of the names that `tvf evaluate --metric` takes. By default `pesq`, `estoi` and `si_sdr`,
            or `better_ear` for two ears.
        against: The system that the others are compared with.
        jobs: How many processes to score with. -1 means one for each core.

    Returns:
        A row for each system, the unprocessed input first. For each metric M, the column M is the mean, `M_diff`
        is the mean difference from `against`, and `M_low` and `M_high` bound the paired 95% interval of that
        difference. It covers the choice of files, or of noises in "dev" and "everyday", but not the seed of
        training, and is NaN for one file. `files` is their count.

    Raises:
        TvfError: If a name is unknown, a corpus or a baseline has not been downloaded, or no file can be scored.

    Example:
        >>> import tvf
        >>> table = tvf.compare({"ours": "paper"}, test="sample", metrics=["si_sdr"], jobs=1)
        >>> list(table.index), bool(table.loc["ours", "si_sdr_diff"] > 0)
        (['unprocessed', 'ours'], True)
    """
    two_ears = test in ("ears", "dev_ears")
    metrics = metrics or (["better_ear"] if two_ears else USUAL_METRICS)
    if "pesq" in metrics:
        require("reproduce")
    measures = chosen_measures([metrics] if isinstance(metrics, str) else metrics)
    items = items_of(test)
    named = systems_of(systems, items)
    if against not in (names := [system.name for system in named]):
        raise TvfError(f"'{against}' is not among the systems; {suggestion(against, names)}")
    if test not in NAMED_TESTS:  # someone's own noisy recordings may themselves be late
        named = [replace(system, align=True) for system in named]
        test = Path(test).expanduser().resolve()
    yours = [replace(system, linked=two_ears) for system in named if system.identity.startswith(UNCACHED)]
    others = [system for system in named if not system.identity.startswith(UNCACHED)]
    rows = scoring.file_scores(others, items, measures, scoring.cache_folder(str(test)), jobs)
    with TemporaryDirectory() as folder:  # in this process, since their code may not survive being sent
        rows |= scoring.file_scores(yours, items, measures, Path(folder, UNCACHED), jobs=1)
    files = _common_files(rows, items, columns_of(measures))
    units = noises(str(test), files)
    table = pd.DataFrame(index=pd.Index(names, name="system"))
    for column in columns_of(measures):
        scores = pd.DataFrame(
            {name: {file: rows[name][file].values[column] for file in files} for name in names}
        )
        table[column] = scores.mean()
        ends = [f"{column}_low", f"{column}_high"]
        table[[f"{column}_diff", *ends]] = [
            interval(scores[name] - scores[against], units=units) for name in names
        ]
        if len(files) == 1:
            table[ends] = np.nan
    return table.assign(files=len(files))


def as_text(table: pd.DataFrame, against: str) -> str:
    """A table from `compare`, for a terminal, with each difference beside its mean."""
    count = table["files"].iloc[0]
    cells = pd.DataFrame(index=table.index.rename(None))
    for column in table.columns[:-1:4]:
        digits = decimals(column)
        mean, change, low, high = (table[column + part] for part in ("", "_diff", "_low", "_high"))
        signed = f"{{:+z.{digits}f}}".format
        beside = "  " + change.map(signed)
        if count > 1:
            beside += " [" + low.map(signed) + ", " + high.map(signed) + "]"
        texts = mean.map(f"{{:.{digits}f}}".format) + beside.where(table.index != against, "")
        cells[column] = texts.str.ljust(texts.str.len().max() + 2)
    legend = f"Means over {count} files, then the difference from {against} with its paired 95% interval."
    if count == 1:
        legend = f"One file's scores, then the difference from {against}. One file gives no interval."
    return f"{cells.to_string(justify='left')}\n\n{legend}"
