"""Each system's mean rating and paired difference, beside our metrics for the same clips.

This is `tvf listen analyse`. One listener's ratings are not independent of each other, so each listener is
first reduced to one mean for each system. The intervals are Student's, over those means: with a dozen
listeners, a bootstrap interval would be too narrow.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from tvf.errors import TvfError, suggestion
from tvf.evaluation.intervals import Estimate
from tvf.listening.key import read_key
from tvf.listening.ratings import read_sessions
from tvf.listening.screening import screen
from tvf.study.results import decimals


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
