"""Each system's mean rating and paired difference, beside our metrics for the same clips.

This is `tvf listen analyse`. One listener's ratings are not independent of each other, so each listener is
first reduced to one mean for each system. The intervals are Student's, over those means: with a dozen
listeners, a bootstrap interval would be too narrow.
"""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import cycle
from pathlib import Path
from typing import NamedTuple

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from tvf.errors import PathError, TvfError, suggestion
from tvf.evaluation.scores import METRICS, Estimate
from tvf.files import read_text
from tvf.listening.prepare import ANCHOR, REFERENCE, Key, read_key
from tvf.plots import COLOURS, STYLE
from tvf.study.results import decimals

# The ratings in a results file, also after a spreadsheet has saved it again. webMUSHRA appends a row to
# `mushra.csv` for each stimulus that a listener rated. Columns are found by name, so their order and any
# others do not matter.

NEEDED = ("session_uuid", "trial_id", "rating_stimulus", "rating_score")


class Rated(NamedTuple):
    """A stimulus, as the results name it."""

    trial: str
    code: str


@dataclass
class Session:
    """One sitting of one listener."""

    uuid: str
    listener: str  # the code that they typed, if any
    ratings: dict[Rated, float] = field(default_factory=dict)
    places: dict[Rated, str] = field(default_factory=dict)  # the file and the line of each rating


def _text(path: Path) -> str:
    """A spreadsheet may change the encoding and the separator, and its user may add a title. The columns that we
    need are plain ASCII, so a file in an old Windows encoding is safe to read.
    """
    if path.is_file() and path.read_bytes().startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise PathError(path, "is a spreadsheet's own format; save it as CSV")
    try:
        return read_text(path)
    except PathError as error:
        if not isinstance(error.__cause__, UnicodeDecodeError):
            raise
        return "\n".join(path.read_bytes().decode("cp1252", "replace").splitlines())


def _names(cells: list[str]) -> list[str]:
    return [re.sub(r"[\s-]+", "_", cell.strip().lower()) for cell in cells]


def _separator(path: Path, text: str) -> str:
    for line in text.splitlines():
        for separator in ",;\t|":
            names = _names(line.replace('"', "").split(separator))
            if NEEDED[0] in names and len(names) > 1:
                return separator
            if set(NEEDED[1:]) <= set(names):
                raise PathError(
                    path, f"lacks the column {NEEDED[0]}, which tells one listener's session from another's"
                )
    raise PathError(path, f"is not webMUSHRA's mushra.csv: no row names the columns {', '.join(NEEDED)}")


def _rows(path: Path) -> Iterator[tuple[str, dict[str, str]]]:
    """The place and the cells of each row. A header may come again, as when two files were joined."""
    text, header = _text(path), list[str]()
    reader = csv.reader(io.StringIO(text), delimiter=_separator(path, text), skipinitialspace=True)
    try:
        for cells in reader:
            place = f"{path}, line {reader.line_num}"
            if NEEDED[0] in _names(cells):
                header = _names(cells)
                for name in (name for name in NEEDED if header.count(name) != 1):
                    raise PathError(place, f"needs one column {name}, and has {header.count(name)}")
            elif 0 < len(header) < len(cells) and "".join(cells).strip():
                raise PathError(place, "has more cells than the header has names")
            elif header:
                row = dict(zip(header, map(str.strip, cells)))
                if "rating_time" in header[header.index("rating_score") :] and "rating_time" not in row:
                    row["rating_score"] = ""  # the row was cut short, perhaps in the middle of its rating
                yield place, row
    except csv.Error as error:
        raise PathError(path, f"is damaged near line {reader.line_num} ({error})") from error


def _rating(text: str, place: str) -> float:
    if not re.fullmatch(r"\d+([.,]\d+)?(e[+-]\d+)?", text) or (rating := float(text.replace(",", "."))) > 100:
        raise PathError(place, f"the rating '{text}' is not a number from 0 to 100")
    return rating


def read_sessions(paths: Iterable[Path]) -> list[Session]:
    """The sessions of some results files, in the order of their first rows. A blank rating counts as not given.

    A listener who presses the last button twice sends every row twice, which does no harm. Two *different*
    ratings of one stimulus in one session mean that the file was edited, and we cannot know which is right.
    """
    sessions: dict[str, Session] = {}
    for place, row in (found for path in paths for found in _rows(path)):
        uuid, trial, code, text = (row.get(name, "").lower() for name in NEEDED)
        if not (trial and code) and not (uuid and text):  # an empty row, a note, or a sum
            continue
        for name in (name for name in NEEDED[:3] if not row.get(name)):
            raise PathError(place, f"has no {name}")
        session, rated = sessions.setdefault(uuid, Session(uuid, row.get("listener", ""))), Rated(trial, code)
        if text and session.ratings.setdefault(rated, rating := _rating(text, place)) != rating:
            raise PathError(place, f"contradicts the rating of the same stimulus in {session.places[rated]}")
        session.places.setdefault(rated, place)
    return list(sessions.values())


# Whose ratings count, and why the others' do not. The rule of ITU-R BS.1534 is that a listener is left out
# who rates the hidden reference below 90 in more than 15% of the trials. We add one rule, because webMUSHRA's
# sliders start at 100: a listener who never moves one would otherwise pass. The training trial plays no part.

LOWEST_REFERENCE, MOST_MISSES_PERCENT = 90, 15


def _key_for(session: Session, keys: Sequence[Key]) -> Key | None:
    """The test whose codes a session has."""
    codes = {rated.code for rated in session.places} - {REFERENCE}
    for key in keys:
        if any(codes & trial.stimuli.keys() for trial in (key.training, *key.trials.values())):
            for rated, place in session.places.items():
                if rated.trial in key.trials and rated.code not in key.trials[rated.trial].stimuli:
                    raise PathError(place, f"the key has no stimulus '{rated.code}' in {rated.trial}")
            return key
    return None


def _fault(session: Session, key: Key) -> str | None:
    """Why a session does not count."""
    wanted = [Rated(name, code) for name, trial in key.trials.items() for code in trial.stimuli]
    given = [session.ratings[rated] for rated in wanted if rated in session.ratings]
    if len(given) < len(wanted):
        return f"unfinished, with {len(given)} of {len(wanted)} ratings"
    misses = sum(session.ratings[Rated(name, REFERENCE)] < LOWEST_REFERENCE for name in key.trials)
    if 100 * misses > MOST_MISSES_PERCENT * len(key.trials):
        return f"rated the hidden reference below {LOWEST_REFERENCE} in {misses} of {len(key.trials)} trials"
    return f"gave every stimulus {given[0]:g}" if len(set(given)) == 1 else None


def _name(session: Session) -> str:
    """Listeners type their own codes, which end up in a terminal and in a spreadsheet, so only plain characters
    are kept. Intervals are taken over listeners, so one listener counts once, by their first finished
    session.
    """
    typed = unicodedata.normalize("NFKC", session.listener)
    return re.sub(r"[^\w .-]", "", typed).strip(" -")[:40] or re.sub(r"\W", "", session.uuid)


@dataclass(frozen=True, eq=False)
class Screened:
    """The ratings that count, and a line on each session that does not."""

    ratings: pd.DataFrame  # listener, test, clip, system, rating, and then a column for each metric
    left_out: list[str]


def screen(sessions: Sequence[Session], keys: Sequence[Key]) -> Screened:
    """Decode the sessions that count."""
    rows, left_out, finished = [], [], set()
    for session in sessions:
        name, key = _name(session), _key_for(session, keys)
        fault = _fault(session, key) if key else "its stimuli are not in the key, so it is of another test"
        if name.lower() in finished and not fault:
            fault = "a later session with the same listener code"
        if key and not (fault or "").startswith("unfinished"):
            finished.add(name.lower())
        if fault or not key:
            left_out.append(f"{name}: {fault}")
            continue
        for trial_id, trial in key.trials.items():
            for code, stimulus in trial.stimuli.items():
                where = {"listener": name, "test": key.test_id, "clip": trial.clip, "system": stimulus.system}
                rows.append(where | {"rating": session.ratings[Rated(trial_id, code)]} | stimulus.scores)
    if not rows:
        raise TvfError(
            f"no session counts; {'; '.join(left_out[:3])}" if left_out else "the results hold no ratings"
        )
    return Screened(pd.DataFrame(rows), left_out)


def over_listeners(values: pd.Series) -> Estimate:
    """The mean of one value for each listener, and its 95% interval. One listener gives no interval."""
    reach = stats.t.ppf(0.975, len(values) - 1) * values.sem() if len(values) > 1 else np.nan
    return Estimate(float(values.mean()), float(values.mean() - reach), float(values.mean() + reach))


@dataclass(frozen=True, eq=False)
class Analysis:
    """What a listening test found."""

    ratings: pd.DataFrame  # a row for each rating that counts
    by_listener: pd.DataFrame  # (listeners, systems): mean ratings
    by_stimulus: pd.DataFrame  # the mean rating and the metrics, by test, clip and system
    table: pd.DataFrame  # a row for each system
    agreement: dict[str, float]  # each metric's rank correlation with the ratings
    against: str
    left_out: list[str]


def analyse(results: Sequence[Path], keys: Sequence[Path], against: str = "unprocessed") -> Analysis:
    """Screen and summarise webMUSHRA's results. Several keys pool tests of the same systems.

    A metric's agreement with the listeners is Spearman's correlation over the stimuli. The reference and the
    anchor have no metrics in the key, and so are left out: any metric can tell those from the rest.
    """
    tests = [read_key(path) for path in keys]
    systems = tests[0].systems
    for path, key in zip(keys, tests):
        if set(key.systems) != set(systems):
            raise TvfError(f"{keys[0]} and {path} have different systems, so their ratings cannot be pooled")
    if against not in systems:
        raise TvfError(f"'{against}' is not among the systems; {suggestion(against, systems)}")
    screened = screen(read_sessions(results), tests)
    ratings = screened.ratings
    metrics = list(ratings.columns[ratings.columns.get_loc("rating") + 1 :])
    by_listener = ratings.pivot_table("rating", "listener", "system")[systems]
    by_stimulus = ratings.groupby(["test", "clip", "system"])[["rating", *metrics]].mean()
    table = pd.DataFrame(
        [
            [*over_listeners(by_listener[name]), *over_listeners(by_listener[name] - by_listener[against])]
            for name in systems
        ],
        pd.Index(systems, name="system"),
        ["rating", "rating_low", "rating_high", "diff", "diff_low", "diff_high"],
    )
    table = table.assign(listeners=len(by_listener)).join(ratings.groupby("system")[metrics].mean())
    agreement = by_stimulus.corr("spearman")["rating"][metrics].to_dict()
    return Analysis(ratings, by_listener, by_stimulus, table, agreement, against, screened.left_out)


def _cell(estimate: Estimate, form: str) -> str:
    return f"{estimate.mean:{form}}" if np.isnan(estimate.low) else estimate.text(form).replace("−", "-")


def as_text(analysis: Analysis) -> str:
    """An analysis, for a terminal."""
    table, count = analysis.table, len(analysis.by_listener)
    cells = pd.DataFrame(index=table.index.rename(None))
    for heading, column, form in (("rating", "rating", ".1f"), ("difference", "diff", "+.1f")):
        rows = table[[column, f"{column}_low", f"{column}_high"]].to_numpy()
        cells[heading] = [_cell(Estimate(*row), form) for row in rows]
    cells.loc[analysis.against, "difference"] = ""
    for metric in analysis.agreement:
        cells[metric] = ["" if np.isnan(mean) else f"{mean:.{decimals(metric)}f}" for mean in table[metric]]
    basis = f"Means of {count} listeners, with 95% intervals over listeners."
    lines = [cells.to_string(), "", basis if count > 1 else "Means of one listener, which have no intervals."]
    lines += [f"The differences are from {analysis.against}, paired by listener."]
    if known := {metric: rho for metric, rho in analysis.agreement.items() if np.isfinite(rho)}:
        correlations = ", ".join(f"{metric} {rho:+.2f}" for metric, rho in known.items())
        lines += [f"Rank correlation of each metric with the mean ratings of the stimuli: {correlations}."]
    if analysis.left_out:
        lines += ["", f"Left out {len(analysis.left_out)} of {count + len(analysis.left_out)} sessions:"]
        lines += [f"  {line}" for line in analysis.left_out]
    return "\n".join(lines)


# Each system's ratings, above the ratings against each metric.

# Each system has one colour and one marker in every panel, so the top panel is the legend of the others.
Look = dict[str, str]


def _looks(systems: list[str]) -> dict[str, Look]:
    ours = [name for name in systems if name not in (REFERENCE, ANCHOR)]
    looks = {name: {"color": c, "marker": m} for name, c, m in zip(ours, cycle(COLOURS), "os^DvP<X>*")}
    return {name: looks.get(name, {"color": "0.4", "marker": "h"}) for name in systems}


def _draw_means(axes: Axes, analysis: Analysis, looks: dict[str, Look]) -> None:
    for place, (name, row) in enumerate(analysis.table.iterrows()):
        axes.plot(
            analysis.by_listener[name], np.full(len(analysis.by_listener), place + 0.25), "|", color="0.6"
        )
        axes.errorbar(row["rating"], place, xerr=row["rating_high"] - row["rating"], capsize=3, **looks[name])  # type: ignore[arg-type]
    labels = [name if len(name) < 30 else f"…{name[-28:]}" for name in looks]
    axes.set_yticks(range(len(looks)), labels, parse_math=False)
    axes.set(xlim=(-2, 102), ylim=(len(looks) - 0.4, -0.6), xlabel="Rating")
    axes.set_title(
        f"Mean and 95% interval over listeners (n = {len(analysis.by_listener)}). A grey tick is one listener."
    )


@mpl.rc_context(STYLE)
def ratings_figure(analysis: Analysis) -> Figure:
    """The mean ratings, and for each metric a point for each stimulus."""
    looks, count = _looks(list(analysis.table.index)), len(analysis.agreement)
    rows, headings = math.ceil(count / 3), {metric.name: metric.heading for metric in METRICS}
    heights = [0.9 + 0.35 * len(looks), *[2.3] * rows]
    figure = Figure(figsize=(7.5, sum(heights)))
    top, *below = figure.subfigures(1 + rows, height_ratios=heights, squeeze=False)[:, 0]
    _draw_means(top.subplots(), analysis, looks)
    panels = [axes for row in below for axes in row.subplots(1, 3)]
    for axes, (metric, rho) in zip(panels, analysis.agreement.items()):
        for name, stimuli in analysis.by_stimulus.groupby("system"):
            axes.plot(stimuli[metric], stimuli["rating"], linestyle="", markersize=4, **looks[name])  # type: ignore[arg-type]
        axes.set(xlabel=headings.get(metric, metric), ylabel="Mean rating of a stimulus", ylim=(-2, 102))
        axes.set_title(f"Rank correlation {rho:+.2f}" if np.isfinite(rho) else "")
    for axes in panels[count:]:
        axes.set_axis_off()
    return figure
