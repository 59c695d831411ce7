"""From webMUSHRA's results to each system's ratings, beside our metrics for the same clips.

One listener's ratings are not independent, so the intervals take each listener's mean as one observation.
They are Student's: with a dozen listeners, a bootstrap interval would be too narrow.
"""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import cycle, product
from pathlib import Path
from typing import NamedTuple

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from tvf.errors import PathError, TvfError, suggestion
from tvf.evaluation.scores import METRICS, Estimate, metric_of
from tvf.files import read_text, refuse_same, write_text
from tvf.listening.prepare import ANCHOR, REFERENCE, TRAINING, Key, check_excerpts, read_key
from tvf.plots import COLOURS, STYLE, save_figure

NEEDED = ("trial_id", "rating_stimulus", "rating_score")
LOWEST_REFERENCE = 90  # ITU-R BS.1534 screens listeners by these two
MOST_MISSES_PERCENT = 15


@dataclass
class Session:
    """One sitting of one listener."""

    uuid: str  # webMUSHRA 1.4.3 writes none
    name: str
    ratings: dict[tuple[str, str], float] = field(default_factory=dict)  # by trial and code
    places: dict[tuple[str, str], str] = field(default_factory=dict)  # the file and the line of each
    shuffled: bool = False  # its rows are not together, or the training trial's do not come first


def _by_name(header: list[str], cells: list[str], place: str) -> dict[str, str]:
    """Each further press of Send repeats the questionnaire's cells, in the header too if that is the first save."""
    first = header.index("session_uuid" if "session_uuid" in header else "trial_id")
    trials = [n for n, cell in enumerate(cells) if re.fullmatch(rf"{TRAINING}|trial\d+", cell)]
    extra = trials[-1] - header.index("trial_id") if trials and header[0] == "session_test_id" else 0
    if len(cells) - extra > len(header) and any(cells):
        raise PathError(place, "has more cells than the header has names")
    row = dict(reversed([*zip(header[:first], cells), *zip(header[first:], cells[first + extra :])]))
    if "rating_time" in header[header.index("rating_score") :] and "rating_time" not in row:
        row["rating_score"] = ""  # the row was cut short, perhaps in the middle of its rating
    return row


def _rows(path: Path) -> Iterator[tuple[str, dict[str, str]]]:
    """The place and the cells of each row. A title may come first, and the header again in joined files."""
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise PathError(path, "is a spreadsheet's own format; save it as CSV")
    text = read_text(path)
    found = re.search(r'(?i)trial.id[" ]*([,;\t|])|([,;\t|])[" ]*trial.id', text)
    delimiter = (found[1] or found[2]) if found else ","
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    header: list[str] = []
    try:
        for cells in reader:
            place = f"{path}, line {reader.line_num}"
            names = [re.sub(r"[\s-]+", "_", cell.strip().lower()) for cell in cells]
            if len(set(NEEDED) & set(names)) > 1:
                header = names
                for name in (name for name in NEEDED if header.count(name) != 1):
                    raise PathError(place, f"needs one column {name}, and has {header.count(name)}")
            elif header:
                yield place, _by_name(header, [cell.strip() for cell in cells], place)
    except csv.Error as error:
        raise PathError(path, f"is damaged near line {reader.line_num} ({error})") from error
    if not header:
        raise PathError(path, f"is not webMUSHRA's mushra.csv: no row names the columns {', '.join(NEEDED)}")


def _rating(text: str, place: str) -> float:
    if not re.fullmatch(r"\d+([.,]\d+)?(e[+-]\d+)?", text) or (rating := float(text.replace(",", "."))) > 100:
        raise PathError(place, f"the rating '{text}' is not a number from 0 to 100")
    return rating


def _name(row: dict[str, str]) -> str:
    """Listeners type their own codes, which end up in a terminal and a spreadsheet, so we keep plain characters."""
    typed = unicodedata.normalize("NFKC", row.get("listener", ""))
    return re.sub(r"[^\w .-]", "", typed).strip(" -")[:40] or re.sub(r"\W", "", row.get("session_uuid", ""))


def _sitting(row: dict[str, str], answers: dict[tuple[str, ...], list[tuple[str, str]]]) -> str:
    """With no uuid, a listener's second answer to a stimulus is of a second sitting, unless it was sent twice."""
    who = f"{row.get('session_test_id')} {row['listener']}"
    earlier = answers.setdefault((who, row["trial_id"], row["rating_stimulus"]), [])
    answer = (row.get("rating_score", ""), row.get("rating_time", ""))
    if answer not in earlier:
        earlier.append(answer)
    return f"{who} {earlier.index(answer)}"


def read_sessions(paths: Sequence[Path]) -> list[Session]:
    """The sessions of some results files, in the order of their first rows. A blank rating counts as not given."""
    sessions: dict[str, Session] = {}
    answers: dict[tuple[str, ...], list[tuple[str, str]]] = {}
    for place, row in (found for path in paths for found in _rows(path)):
        trial, code, text, uuid = (row.get(name, "").lower() for name in (*NEEDED, "session_uuid"))
        column = "listener" if "listener" in row and "session_uuid" not in row else "session_uuid"
        if not (trial and code) and not (row.get(column) and text):  # an empty row, a note, or a sum
            continue
        for name in (name for name in (column, *NEEDED[:2]) if not row.get(name)):
            raise PathError(place, f"has no {name}")
        who = uuid or _sitting(row, answers)
        session = sessions.setdefault(who, Session(uuid, _name(row)))
        rated = (trial, code)
        if text and session.ratings.setdefault(rated, rating := _rating(text, place)) != rating:
            raise PathError(place, f"contradicts the rating of the same stimulus in {session.places[rated]}")
        if rated not in session.places:
            session.places[rated] = place
            late = trial == TRAINING and next(iter(session.places))[0] != TRAINING
            session.shuffled |= late or who != next(reversed(sessions))
    return list(sessions.values())


def _may_be_sorted(sessions: list[Session]) -> bool:
    """The rows have no dates, so only their order tells which of two sittings came first."""
    by_uuid = [("", session.uuid) for session in sessions if session.uuid]
    by_listener = [(session.name, session.uuid) for session in sessions if session.uuid]
    in_sequence = any(len(keys) > 1 and sorted(keys) in (keys, keys[::-1]) for keys in (by_uuid, by_listener))
    return in_sequence or any(session.shuffled for session in sessions)


def _key_for(session: Session, keys: Sequence[Key]) -> Key | None:
    """The test whose codes a session has."""
    codes = {code for _, code in session.places} - {REFERENCE}
    for key in keys:
        if any(codes & trial.stimuli.keys() for trial in (key.training, *key.trials.values())):
            for (trial_id, code), place in session.places.items():
                if trial_id in key.trials and code not in key.trials[trial_id].stimuli:
                    raise PathError(place, f"the key has no stimulus '{code}' in {trial_id}")
            return key
    return None


def _screened(sessions: list[Session], keys: Sequence[Key]) -> tuple[pd.DataFrame, list[str]]:
    """The ratings that count, and a line on each session that does not."""
    rows = []
    left_out = []
    finished = set()
    for session in sessions:
        name = session.name
        if not (key := _key_for(session, keys)):
            left_out.append(f"{name}: its stimuli are not in the key, so it is of another test")
            continue
        wanted = [(trial_id, code) for trial_id, trial in key.trials.items() for code in trial.stimuli]
        given = [session.ratings[rated] for rated in wanted if rated in session.ratings]
        again = name.lower() in finished
        if again and (len(given) == len(wanted) or not session.uuid) and _may_be_sorted(sessions):
            raise TvfError(
                f"ambiguous: {name} sat twice, and the rows may have been sorted, so the first sitting is "
                "unknown; delete the rows of the later one"
            )
        if len(given) < len(wanted):
            left_out.append(f"{name}: unfinished, with {len(given)} of {len(wanted)} ratings")
            continue
        finished.add(name.lower())
        misses = sum(session.ratings[trial_id, REFERENCE] < LOWEST_REFERENCE for trial_id in key.trials)
        if again:
            left_out.append(f"{name}: a later session with the same listener code")
        elif 100 * misses > MOST_MISSES_PERCENT * len(key.trials):
            share = f"{misses} of {len(key.trials)} trials"
            left_out.append(f"{name}: rated the hidden reference below {LOWEST_REFERENCE} in {share}")
        elif len(set(given)) == 1:  # the sliders start at 100
            left_out.append(f"{name}: gave every stimulus {given[0]:g}")
        else:
            for (trial_id, code), rating in zip(wanted, given):
                stimulus = key.trials[trial_id].stimuli[code]
                where = {"listener": name, "test": key.test_id, "clip": key.trials[trial_id].clip}
                rows.append(where | {"system": stimulus.system, "rating": rating} | stimulus.scores)
    if not rows:
        raise TvfError(f"no session counts; {'; '.join(left_out[:3]) or 'the results hold no ratings'}")
    return pd.DataFrame(rows), left_out


class Analysis(NamedTuple):
    """What a listening test found."""

    ratings: pd.DataFrame  # a row for each rating that counts
    by_listener: pd.DataFrame  # (listeners, systems): mean ratings
    by_stimulus: pd.DataFrame  # the mean rating and the metrics, by test, clip and system
    table: pd.DataFrame  # a row for each system
    agreement: dict[str, float]  # each metric's rank correlation with the ratings of the stimuli
    against: str
    left_out: list[str]


def analyse(results: Sequence[Path], keys: Sequence[Path], against: str = "unprocessed") -> Analysis:
    """Screen and summarise webMUSHRA's results. Several keys pool tests of the same systems."""
    tests = [read_key(path) for path in keys]
    systems = tests[0].systems
    for path, key in zip(keys, tests):
        if set(key.systems) != set(systems):
            raise TvfError(f"{keys[0]} and {path} have different systems, so their ratings cannot be pooled")
    if against not in systems:
        raise TvfError(f"'{against}' is not among the systems; {suggestion(against, systems)}")
    ratings, left_out = _screened(read_sessions(results), tests)
    check_excerpts(min(tests, key=lambda key: len(key.trials)))
    metrics = list(ratings.columns[ratings.columns.get_loc("rating") + 1 :])
    by_listener = ratings.pivot_table("rating", "listener", "system")[systems]
    by_stimulus = ratings.groupby(["test", "clip", "system"])[["rating", *metrics]].mean()
    table = pd.DataFrame(index=by_listener.columns)
    for name, means in (("rating", by_listener), ("diff", by_listener.sub(by_listener[against], axis=0))):
        reach = stats.t.ppf(0.975, len(means) - 1) * means.sem()
        table[name] = means.mean()
        table[f"{name}_low"] = table[name] - reach
        table[f"{name}_high"] = table[name] + reach
    table["listeners"] = len(by_listener)
    for name, share in (("median", 0.5), ("q1", 0.25), ("q3", 0.75)):
        table[name] = ratings.groupby("system")["rating"].quantile(share)
    table = table.join(ratings.groupby("system")[metrics].mean())
    agreement = by_stimulus.corr("spearman")["rating"][metrics].to_dict()
    return Analysis(ratings, by_listener, by_stimulus, table, agreement, against, left_out)


def as_text(analysis: Analysis) -> str:
    """An analysis, for a terminal."""
    table = analysis.table.rename_axis(None)
    count = len(analysis.by_listener)
    cells = pd.DataFrame(index=table.index)
    cells["median [quartiles]"] = [Estimate(*row).text(".1f") for row in table[["median", "q1", "q3"]].values]
    for heading, column, form in (("mean", "rating", ".1f"), ("difference", "diff", "+.1f")):
        rows = [Estimate(*row) for row in table[[column, f"{column}_low", f"{column}_high"]].values]
        cells[heading] = [
            row.text(form).replace("−", "-") if count > 1 else f"{row.mean:{form}}" for row in rows
        ]
    cells.loc[analysis.against, "difference"] = ""
    for name in analysis.agreement:
        digits = metric.decimals if (metric := metric_of(name)) else 2
        cells[name] = ["" if np.isnan(mean) else f"{mean:.{digits}f}" for mean in table[name]]
    basis = f"Means of {count} listeners, with 95% intervals over listeners."
    lines = [cells.to_string(), "", basis if count > 1 else "Means of one listener, which have no intervals."]
    lines += [f"The differences are from {analysis.against}, paired by listener."]
    if known := [f"{name} {rho:+.2f}" for name, rho in analysis.agreement.items() if np.isfinite(rho)]:
        lines += [
            f"Rank correlation of each metric with the mean ratings of the stimuli: {', '.join(known)}."
        ]
    if analysis.left_out:
        lines += ["", f"Left out {len(analysis.left_out)} of {count + len(analysis.left_out)} sessions:"]
    return "\n".join([*lines, *(f"  {line}" for line in analysis.left_out)])


@mpl.rc_context(STYLE)
def ratings_figure(analysis: Analysis) -> Figure:
    """Each system's ratings, above the ratings against each metric. The top panel is the others' legend."""
    table = analysis.table
    ours = table.index.drop([REFERENCE, ANCHOR])
    looks = {name: {"color": c, "marker": m} for name, c, m in zip(ours, cycle(COLOURS), "os^DvP<X>*")}
    heights = [0.9 + 0.35 * len(table), *[2.3] * math.ceil(len(analysis.agreement) / 3)]
    figure = Figure(figsize=(7.5, sum(heights)))
    above, *below = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    top = above.subplots()
    for place, (name, row) in enumerate(table.iterrows()):
        top.barh(place, row["q3"] - row["q1"], 0.6, row["q1"], color="0.88")
        top.vlines(row["median"], place - 0.3, place + 0.3, color="0.2")
        look = looks.get(name, {"color": "0.4", "marker": "h"})
        top.errorbar(row["rating"], place, xerr=row["rating_high"] - row["rating"], capsize=3, **look)  # type: ignore[arg-type]
    labels = [name if len(name) < 30 else f"…{name[-28:]}" for name in table.index]
    top.set_yticks(range(len(table)), labels, parse_math=False)
    title = (
        f"Median and quartiles (grey); mean and 95% interval over listeners (n = {len(analysis.by_listener)})"
    )
    top.set(xlim=(-2, 102), ylim=(len(table) - 0.4, -0.6), xlabel="Rating", title=title)
    headings = {metric.name: metric.heading for metric in METRICS}
    for n, (metric, rho) in enumerate(analysis.agreement.items()):
        axes = below[n // 3].add_subplot(1, 3, n % 3 + 1)
        for name, look in looks.items():
            stimuli = analysis.by_stimulus.xs(name, level="system")
            axes.plot(stimuli[metric], stimuli["rating"], linestyle="", markersize=4, **look)  # type: ignore[arg-type]
        axes.set(xlabel=headings.get(metric, metric), ylabel="Mean rating of a stimulus", ylim=(-2, 102))
        axes.set_title(f"Rank correlation {rho:+.2f}" if np.isfinite(rho) else "")
    return figure


def write_analysis(analysis: Analysis, results: Sequence[Path], out: Path) -> None:
    """Write `summary.csv`, `ratings.csv` and `ratings.png` in `out`, but never over one of the `results`."""
    tables = {out / "summary.csv": analysis.table.reset_index(), out / "ratings.csv": analysis.ratings}
    for source, target in product(results, tables):
        refuse_same(source, target)
    for path, table in tables.items():
        write_text(path, table.to_csv(index=False, float_format="%.4f", lineterminator="\n"))
    save_figure(ratings_figure(analysis), out / "ratings.png")
