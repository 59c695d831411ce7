"""Every table and figure that a report can hold, each as one record.

A table or a figure is a function of the results. It returns `None` if the run lacks its experiment, and the
report then leaves it out and says so.
"""

import math
import operator
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from tvf.data.testsets import READINGS
from tvf.errors import TvfError
from tvf.evaluation.scores import RESAMPLES
from tvf.files import write_text
from tvf.filters import bands
from tvf.filters.stability import COUNTER_EXAMPLE
from tvf.plots import save_figure
from tvf.project import PROJECT
from tvf.report import figures as model_figures
from tvf.report import figures as result_figures
from tvf.report import file_tables, paper_tables
from tvf.report import file_tables as added_tables
from tvf.report import paper_tables as baseline_agreement
from tvf.report.ablation import ablation_table
from tvf.report.claims import Claim, claims, findings, findings_table, grouped_claims_table, tally
from tvf.report.estimates import estimate
from tvf.report.file_tables import retrained_table, transcribed, variants_table
from tvf.report.paper_tables import counts, counts_table
from tvf.report.table import HARD, Table, latex, recipe_text, source_text, total_cost, training_text
from tvf.study.results import PUBLISHED, RUMBLE_HZ, Results, decimals, published


@dataclass(frozen=True)
class TableEntry:
    """One table. Its name is that of its file in `paper/tables`, and its label in the report."""

    name: str
    build: Callable[[Results], Table | None]
    needs: str = ""  # the experiment behind it in words, if a run may lack that
    on_hard_test: bool = False  # its caption then says whether our hard test is the paper's


TABLES = (
    TableEntry("headline", paper_tables.headline),
    TableEntry("findings", findings_table),
    TableEntry("standard", paper_tables.standard),
    TableEntry("hard", paper_tables.hard, on_hard_test=True),
    TableEntry("severity", paper_tables.severity),
    TableEntry("training_data", paper_tables.training_data, on_hard_test=True),
    TableEntry("control", paper_tables.control, on_hard_test=True),
    TableEntry("cost", paper_tables.cost),
    TableEntry("robustness", added_tables.robustness),
    TableEntry("calibrated", added_tables.calibrated, "the calibrated hard test"),
    TableEntry("everyday", added_tables.everyday, "the everyday test"),
    TableEntry("validation", file_tables.validation, "the typing test"),
    TableEntry("strengths", file_tables.strengths, "word errors at each strength"),
    TableEntry("fitting", added_tables.fitting, "fits to listeners"),
    TableEntry("recipes", added_tables.recipes, "a comparison of training recipes"),
    TableEntry("seeds", added_tables.seeds, "further training seeds"),
    TableEntry("claims", grouped_claims_table),
    TableEntry("counts", counts_table),
    TableEntry("baselines", baseline_agreement.baselines_table),
    TableEntry("readings", baseline_agreement.readings_table, "other ways to mix the hard test"),
    TableEntry("ablation", ablation_table, "the ablations of plus"),
    TableEntry("variants", variants_table, "variants of the paper's model, such as one with a GRU"),
    TableEntry("retrained", retrained_table, "a retrained DeepFilterNet3", on_hard_test=True),
)


def all_tables(results: Results) -> dict[str, Table]:
    """Every table that the run has the results for, by name."""
    tables, note = {}, baseline_agreement.hard_test_note(results)
    for entry in TABLES:
        if table := entry.build(results):
            tables[entry.name] = replace(
                table, caption=f"{table.caption} {note * entry.on_hard_test}".strip()
            )
    return tables


# A figure's files take the name of its function.
FIGURES = (
    model_figures.architecture,
    model_figures.spectrograms,
    model_figures.training,
    model_figures.curves,
    model_figures.showcase,
    model_figures.retraining,
    result_figures.benefit,
    result_figures.alpha,
    result_figures.quality_and_cost,
    result_figures.claims,
    result_figures.sweeps,
    result_figures.noise,
)


def write_figures(results: Results, folder: Path) -> list[Path]:
    """Draw every figure that the run has the results for, as PNG for the screen and PDF for print."""
    paths = []
    for draw in FIGURES:
        if (figure := draw(results)) is None:
            continue
        for suffix in (".pdf", ".png"):
            save_figure(figure, folder / (draw.__name__ + suffix))
        paths.append(folder / f"{draw.__name__}.png")
    return paths


# What the report and the README may say, checked against the results. Prose goes stale in two ways. A number
# can, so `paper/report.tex` holds none: it writes `\result{key}`. And a remark that interprets a number can,
# so it states what it rests on: ```latex \given{standard/paper-unprocessed/estoi/high < 0}{So the model makes
# speech less intelligible.} ``` The remark is printed only while its conditions hold, and a test fails if one
# of the committed results' no longer does. Markdown does the same with a comment, `<!-- given: ... -->`. |
# Key | Value | |---|---| | `TEST/SYSTEM/METRIC` | A mean, as in the tables | | `TEST/FIRST-SECOND/METRIC` | A
# difference, with its interval. Add `/low` or `/high` for one end | | `published/TEST/SYSTEM/METRIC` | The
# paper's value | | `ours/CLAIM`, `theirs/CLAIM`, `verdict/CLAIM` | A cell of the claims or the counts | |
# `replicates/CLAIM`, `helps/CLAIM` | The two answers to a main claim, such as `Partly` | | Any other | A fact
# about the run, from `facts` below |


def _design_facts(results: Results) -> dict[str, object]:
    growth_db = 20 * math.log10(results.record.switching_growth or 1) * bands.SAMPLE_RATE / (2 * bands.FRAME)
    values: dict[str, object] = {
        "rate_khz": bands.SAMPLE_RATE // 1000,
        "frame": bands.FRAME,
        "sections": bands.SECTIONS,
        "growth_db": f"{growth_db:.0f}",
        "counter_example": " and ".join(
            f"({gain:+g} dB, {freq:g} Hz, Q {q:g})" for gain, freq, q in COUNTER_EXAMPLE
        ),
    }
    for model in (*results.record.costs, *results.record.variants):
        parameters, macs = total_cost(results, model)
        values |= {f"parameters/{model}": f"{parameters:,}", f"macs/{model}": f"{macs / 1e6:.1f}"}
        shape = results.record.training[model].recipe.architecture
        values[f"sections/{model}"] = shape.paper_sections if shape.family == "paper" else shape.sections
    for name, moves in results.record.movement.items():
        values |= {f"movement/{name}": f"{moves.mean_db:.2f}", f"movement/{name}/top": f"{moves.top_db:.1f}"}
    for build, measured in results.record.device.items():
        values[f"instructions/{build}"] = f"{measured.instructions_per_second / 1e6:,.0f}"
    return values


def _study_facts(results: Results) -> dict[str, object]:
    run, story = results.record, results.record.training["paper"]
    return {
        "profile": run.profile,
        "speech": training_text(story),
        "test": source_text(run.test),
        "unused_speakers": len(run.unused_speakers),
        "mos": results.mos.upper(),
        "files": len(run.files),
        "subset": len(run.subset),
        "small_subset": len(run.small_subset),
        "small_subset/haspi": f"{results.scores('hard_-5', 'unprocessed', 'haspi')[run.small_subset].mean():.3f}",
        "everyday_files": len(results.files("everyday")),
        "transcribed": transcribed(results),
        "resamples": f"{RESAMPLES:,}",
        "speech_hours": f"{story.speech_s / 3600:.1f}",
        "noise_minutes": f"{story.noise_s / 60:.0f}",
        "speakers": story.speakers,
        "recipe": recipe_text(story),
        "recipes": len(run.recipes),
        "chosen": run.chosen,
        "seeds": results.seeds,
        "best_step": f"{story.best_step:,}",
        "short_steps": f"{run.training['wide'].steps:,}",
        "time_weight": f"{story.recipe.time_weight:,.0f}",
        "rumble_hz": f"{RUMBLE_HZ:.0f}",
        **{f"rumble/{test}": f"{100 * spectrum.rumble:.0f}" for test, spectrum in run.spectra.items()},
    }


def _retraining_facts(results: Results) -> dict[str, object]:
    if not (retrained := results.record.retrained):
        return {}
    losses = [validation for _, _, validation in retrained.curve]
    half = losses[: (len(losses) + 1) // 2]
    return {
        "retrained/epochs": len(losses),
        "retrained/best_epoch": losses.index(min(losses)) + 1,
        "retrained/late_fall": f"{100 * (1 - min(losses) / min(half)):.0f}",  # per cent, in the second half
    }


def facts(results: Results, found: list[Claim]) -> dict[str, object]:
    """Everything that prose may quote, besides the scores."""
    values = (
        _design_facts(results) | _study_facts(results) | _retraining_facts(results) | {"claims": len(found)}
    )
    for name, cost in PUBLISHED["cost"].items():
        values[f"published/macs/{name}"] = f"{cost['macs'] / 1e6:.0f}"
        values[f"published/parameters/{name}"] = f"{cost['parameters']:,.0f}"
    values |= {f"published/{name}": f"{value:g}" for name, value in PUBLISHED["text"].items()}
    values |= {f"claims/{verdict}": count for verdict, count in tally(found).items()}
    values |= {
        f"{part}/{c.key}": getattr(c, part)
        for c in found
        for part in ("ours", "theirs", "verdict", "nothing")
    }
    for finding in findings(results):
        values[f"replicates/{finding.claim.key}"] = finding.replicates.word
        values[f"disagreements/{finding.claim.key}"] = finding.replicates.disagreements
        values[f"helps/{finding.claim.key}"] = finding.helps.word
    for key, count in counts(results).items():
        values |= {f"ours/{key}": f"{count.ours:.1f}", f"theirs/{key}": f"{count.theirs:.1f}"}
    values["counts/worst"] = f"{max(abs(c.ours / c.theirs - 1) for c in counts(results).values()) * 100:.1f}"
    for name, tests in (("standard", ["standard"]), ("hard", list(HARD))):
        errors = baseline_agreement.errors(results, tests)
        values |= {f"checked/{name}": len(errors), f"misses/{name}": baseline_agreement.misses(errors)}
    readings = [errors for name in READINGS if (errors := baseline_agreement.reading_errors(results, name))]
    return values | {
        "readings": len(readings),
        "misses/best_reading": min(map(baseline_agreement.misses, readings), default="–"),
    }


class Prose:
    """Looks up keys, and weighs conditions, for one run."""

    def __init__(self, results: Results, found: list[Claim]) -> None:
        self.results, self.facts = results, facts(results, found)

    def _score(self, key: str) -> tuple[float, str]:
        parts = key.split("/")
        if parts[0] == "published" and len(parts) == 4:
            return (value := published(*parts[1:]) or math.nan), f"{value:g}"
        if len(parts) < 3:
            return math.nan, "–"
        test, systems, metric, *end = parts
        if "-" not in systems:
            mean = self.results.scores(test, systems, metric).mean()
            return mean, f"{mean:.{decimals(metric)}f}" + "‡" * self.results.lags(systems, metric)
        change, form = estimate(self.results, test, metric, *systems.split("-")), f"+.{decimals(metric)}f"
        if change is None:
            return math.nan, "–"
        value = getattr(change, end[0] if end else "mean")
        return value, f"{value:{form}}" if end else change.text(form)

    def text(self, key: str) -> str:
        """A value as it is printed, or a dash if the run lacks it."""
        value, text = (0, str(self.facts[key])) if key in self.facts else self._score(key)
        return "–" if math.isnan(value) else re.sub(r"(?<!\w)-(?=\d)", "−", text)

    def _number(self, term: str) -> float:
        text = str(self.facts.get(term, term)).replace(",", "").replace("−", "-")
        return float(text) if re.fullmatch(r"[-+]?[\d.]+", text) else self._score(term)[0]

    def holds(self, conditions: str) -> bool:
        """Whether all of `A < B; A > B; KEY = text` hold. A condition on something missing does not."""
        for condition in conditions.split(";"):
            if not (parts := re.fullmatch(r"\s*(.+?) ([<>=]) (.+?)\s*", condition, re.S)):
                raise TvfError(f"cannot read the condition '{condition.strip()}'")
            left, relation, right = parts.groups()
            compare = {"<": operator.lt, ">": operator.gt}.get(relation)
            if not (
                compare(self._number(left), self._number(right)) if compare else self.text(left) == right
            ):
                return False
        return True


def conditions_in(text: str) -> list[str]:
    """The conditions of every remark in LaTeX or Markdown, each on one line."""
    found = re.findall(r"\\given\{([^{}]+)\}|<!-- given: (.+?) -->", text, re.S)
    return list(dict.fromkeys(" ".join((latex or markdown).split()) for latex, markdown in found))


# The tables, the numbers and the PDF of the reproduction report. `paper/report.tex` holds prose and no
# results. Its numbers, and whether each of its remarks still holds, are looked up and written to
# `numbers.tex`.

SOURCE = PROJECT / "paper" / "report.tex"


def numbers(results: Results, found: list[Claim]) -> dict[str, str]:
    """Every number that the report's text prints, by key."""
    prose, keys = (
        Prose(results, found),
        re.findall(r"\\result\{([^{}#]+)\}", SOURCE.read_text(encoding="utf-8")),
    )
    return {key: prose.text(key) for key in sorted({"profile", *keys} - {"lapsed", "lacking"})}


def lapsed(results: Results, found: list[Claim], text: str) -> list[str]:
    """The conditions of the text's remarks that these results do not meet."""
    prose = Prose(results, found)
    return [conditions for conditions in conditions_in(text) if not prose.holds(conditions)]


def write_tables(results: Results, folder: Path) -> dict[str, int]:
    """Write `tables/*.tex`, the same tables as `tables/README.md`, and `numbers.tex`. Returns the verdicts.

    A remark that has lapsed is left out of the report, and the report then ends by saying how many have. An
    older or a partial run may also lack whole experiments. Their tables, and the passages about them, are
    left out and named.
    """
    found, source = claims(results), SOURCE.read_text(encoding="utf-8")
    tables, failed = all_tables(results), lapsed(results, found, source)
    for name, table in tables.items():
        write_text(folder / "tables" / f"{name}.tex", table.to_latex(name))
    pages = [
        f"## {name.replace('_', ' ').capitalize()}\n\n{table.to_markdown()}" for name, table in tables.items()
    ]
    lacking = "; ".join(entry.needs for entry in TABLES if entry.name not in tables)
    opening = "# Results\n\nGenerated by `tvf reproduce`."
    opening += f" This run lacks some experiments, whose tables are left out: {lacking}." if lacking else ""
    write_text(folder / "tables" / "README.md", "\n".join([opening + "\n", *pages]))
    values = numbers(results, found) | {"lapsed": str(len(failed))} | {f"table/{name}": "" for name in tables}
    values |= {"lacking": lacking} if lacking else {}
    macros = [rf"\defineresult{{{key}}}{{{latex(value)}}}" for key, value in values.items()]
    macros += [rf"\holds{{{conditions}}}" for conditions in conditions_in(source) if conditions not in failed]
    write_text(folder / "numbers.tex", "\n".join(["% Generated by `tvf reproduce`.", *macros, ""]))
    return tally(found)


def compile_report(folder: Path) -> str:
    """Build `report.pdf` with latexmk, and say what happened."""
    if folder.resolve() != SOURCE.parent.resolve():
        for source in (SOURCE, SOURCE.with_name("references.bib")):
            shutil.copyfile(source, folder / source.name)
    if not (shutil.which("latexmk") and shutil.which("pdflatex")):
        return "Skipped the PDF: latexmk and pdflatex are not both installed."
    with tempfile.TemporaryDirectory() as scratch:
        command = [
            "latexmk",
            "-pdf",
            "-interaction=nonstopmode",
            "-halt-on-error",
            f"-outdir={scratch}",
            SOURCE.name,
        ]
        done = subprocess.run(
            command,
            cwd=folder,
            capture_output=True,
            text=True,
            errors="replace",
            env=os.environ | {"SOURCE_DATE_EPOCH": "0"},
            encoding="utf-8",
        )
        if done.returncode:
            reason = next(
                (line for line in done.stdout.splitlines() if line.startswith("!")),
                done.stderr.strip()[-200:],
            )
            if re.search(r"\.(sty|cls)' not found", reason):
                return f"Skipped the PDF, since TeX lacks a package: {reason}"
            raise TvfError(f"latexmk failed on {folder / SOURCE.name}: {reason}")
        shutil.copyfile(Path(scratch) / "report.pdf", folder / "report.pdf")
    return f"The report is {folder / 'report.pdf'}."
