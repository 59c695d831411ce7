r"""What the report holds: its tables, its figures, the numbers in its prose, and the PDF.

A table or a figure is a function of the results. It gives None if the run lacks its experiment, and the report
then leaves it out and says so. `paper/report.tex` holds no result. It writes `\result{KEY}` for a number, and
`\given{CONDITIONS}{remark}` for a remark that is printed only while its conditions hold. In Markdown that is
`<!-- given: CONDITIONS -->`, which a test checks. Conditions are like `A < B; A > B; KEY = text`. The keys:

    TEST/SYSTEM/METRIC                       a mean, as in the tables
    TEST/FIRST-SECOND/METRIC                 a difference with its interval; add /low or /high for one end
    speaker/NAME/TEST/FIRST-SECOND/METRIC    that difference for one speaker, with the first seeds
    published/TEST/SYSTEM/METRIC             the paper's value
    any other                                a fact about the run or a claim, from `Prose.facts`
"""

import math
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from tvf.data.testsets import READINGS
from tvf.errors import TvfError
from tvf.evaluation.scores import RESAMPLES, number
from tvf.files import write_text
from tvf.filters import bands
from tvf.filters.stability import COUNTER_EXAMPLE
from tvf.plots import save_figure
from tvf.project import PROJECT
from tvf.report import claims, figures, file_tables, paper_tables
from tvf.report.ablation import ablation_table
from tvf.report.ears import LISTENERS, ears_table
from tvf.report.estimates import estimate
from tvf.report.stages import lineage, stages_table
from tvf.report.table import (
    ABSENT,
    HARD,
    Table,
    caption,
    change_text,
    latex,
    mean_cell,
    recipe_text,
    speech_text,
    total_cost,
)
from tvf.study.results import BELLS, PUBLISHED, RUMBLE_HZ, Results, decimals, noises, published

SOURCE = PROJECT / "paper" / "report.tex"


class TableEntry(NamedTuple):
    """One table. Its name is that of its file in `paper/tables`, and its label in the report."""

    name: str
    build: Callable[[Results], Table | None]
    needs: str = ""  # the experiment behind it in words, if a run may lack that
    on_hard_test: bool = False  # its caption then says whether our hard test is the paper's


TABLES = (
    TableEntry("claims", claims.claims_table),
    TableEntry("standard", paper_tables.standard),
    TableEntry("speakers", file_tables.speakers, "Valentini's test, with its two speakers"),
    TableEntry("hard", paper_tables.hard, on_hard_test=True),
    TableEntry("severity", paper_tables.severity),
    TableEntry("training_data", paper_tables.training_data, on_hard_test=True),
    TableEntry("control", paper_tables.control, on_hard_test=True),
    TableEntry("cost", paper_tables.cost),
    TableEntry("robustness", file_tables.robustness),
    TableEntry("calibrated", file_tables.calibrated, "the calibrated hard test"),
    TableEntry("everyday", file_tables.everyday, "the everyday test"),
    TableEntry("ears", partial(ears_table, ratio=":+0"), "the test with two ears"),
    TableEntry("ears_in_full", partial(ears_table, listeners=tuple(LISTENERS)), "its other audiograms"),
    TableEntry("kept", file_tables.kept, "the tests of rooms, music and clean speech"),
    TableEntry("kept_validation", partial(file_tables.kept, side="dev"), "those on validation data"),
    TableEntry("validation", file_tables.validation, "the typing test"),
    TableEntry("strengths", file_tables.strengths, "word errors at each strength"),
    TableEntry("fitting", file_tables.fitting, "fits to listeners"),
    TableEntry("recipes", file_tables.recipes, "a comparison of training recipes"),
    TableEntry("seeds", file_tables.seeds, "further training seeds"),
    TableEntry("stages", stages_table, "models of our own"),
    TableEntry("baselines", paper_tables.baselines_table),
    TableEntry("readings", paper_tables.readings_table, "other ways to mix the hard test"),
    TableEntry("ablation", ablation_table, "the ablations of plus"),
    TableEntry(
        "variants", file_tables.variants_table, "variants of the paper's model, such as one with a GRU"
    ),
)


def all_tables(results: Results) -> dict[str, Table]:
    """Every table that the run has the results for, by name."""
    note = paper_tables.hard_test_note(results)
    tables = {}
    for entry in TABLES:
        if table := entry.build(results):
            if note and entry.on_hard_test:
                table.caption += f" {note}"
            tables[entry.name] = table
    return tables


def write_figures(results: Results, folder: Path) -> None:
    """Draw every figure that the run has the results for, as PNG for the screen and PDF for print."""
    for draw in figures.FIGURES:
        if figure := draw(results):
            save_figure(figure, folder / f"{draw.__name__}.pdf")
            save_figure(figure, folder / f"{draw.__name__}.png")


class Quote(NamedTuple):
    """What prose prints for a key, and the unrounded number that conditions compare."""

    text: str
    value: float = math.nan


Facts = dict[str, Quote | int | str]


def _rounded(value: float, form: str) -> Quote:
    return Quote(number(value, form), value)


def _design_facts(results: Results) -> Facts:
    record = results.record
    growth_db = 20 * math.log10(record.switching_growth or 1) * bands.SAMPLE_RATE / (2 * bands.FRAME)
    facts: Facts = {
        "rate_khz": bands.SAMPLE_RATE // 1000,
        "frame": bands.FRAME,
        "sections": bands.SECTIONS,
        "growth_db": _rounded(growth_db, ".0f"),
    }
    for name, pair in (("shelves", COUNTER_EXAMPLE), ("bells", BELLS)):
        facts[name] = " and ".join(
            f"({number(gain, '+g')} dB, {freq:g} Hz, Q {q:g})" for gain, freq, q in pair
        )
    for model in (*record.costs, *record.ear_costs, *record.variants):
        seconds = sum(record.training[stage].seconds for stage in lineage(results, model))
        facts[f"hours/{model}"] = _rounded(seconds / 3600, ".1f")
        parameters, macs = total_cost(results, model)
        shape = record.training[model].recipe.architecture
        facts[f"parameters/{model}"] = parameters
        facts[f"macs/{model}"] = _rounded(macs / 1e6, ".1f")
        facts[f"sections/{model}"] = shape.paper_sections if shape.family == "paper" else shape.sections
    for name, moves in record.movement.items():
        facts[f"movement/{name}"] = _rounded(moves.mean_db, ".2f")
    for build, measured in record.device.items():
        facts[f"instructions/{build}"] = _rounded(measured.instructions_per_second / 1e6, ",.0f")
    for name, cost in PUBLISHED["cost"].items():
        facts[f"published/macs/{name}"] = _rounded(cost["macs"] / 1e6, ".0f")
    return facts | {f"published/{name}": _rounded(value, "g") for name, value in PUBLISHED["text"].items()}


def _study_facts(results: Results) -> Facts:
    record = results.record
    run = record.training["paper"]
    facts: Facts = {
        "profile": record.profile,
        "speech": speech_text(run),
        "test": caption(results, "test"),
        "unused_speakers": len(record.unused_speakers),
        "mos": results.mos.upper(),
        "files": len(record.files),
        "subset": len(record.subset),
        "small_subset": len(record.small_subset),
        "everyday_files": len(results.files("everyday")),
        "ear_scenes": len(results.files("ears")),
        "resamples": RESAMPLES,
        "speech_hours": _rounded(run.speech_s / 3600, ".1f"),
        "noise_minutes": _rounded(run.noise_s / 60, ".0f"),
        "speakers": run.speakers,
        "recipe": recipe_text(run),
        "recipes": len(record.recipes),
        "chosen": record.chosen,
        "seeds": results.seeds,
        "time_weight": _rounded(run.recipe.time_weight, ",.0f"),
        "rumble_hz": RUMBLE_HZ,
    }
    for work in ("models", "scores"):
        done: Any = record.provenance.get(work, {})
        facts[f"hours/{work}"] = _rounded(sum(each["cpu_seconds"] for each in done.values()) / 3600, ".0f")
    for test, spectra in record.spectra.items():
        facts[f"rumble/{test}"] = _rounded(100 * spectra.rumble, ".0f")
    for test in record.items:
        if (units := noises(test, results.files(test))) is not None:
            facts[f"noises/{test}"] = units.nunique()
    if record.retrained:
        facts["hours/retrained"] = _rounded(record.retrained.cpu_seconds / 3600, ".1f")
        losses = [validation for _, _, validation in record.retrained.curve]
        first_half = losses[: (len(losses) + 1) // 2]
        facts["retrained/epochs"] = len(losses)
        facts["retrained/late_fall"] = _rounded(100 * (1 - min(losses) / min(first_half)), ".0f")
    return facts


def _claim_facts(results: Results) -> Facts:
    found = claims.claims(results)
    facts: Facts = {f"claims/{verdict}": claims.tally(found)[verdict] for verdict in claims.VERDICTS}
    for claim in found:
        theirs = math.nan if claim.theirs is None else claim.theirs
        facts[f"theirs/{claim.key}"] = Quote(claim.theirs_text, theirs)
        facts[f"ours/{claim.key}"] = Quote(claim.ours_text, claim.ours.mean if claim.ours else math.nan)
        facts[f"verdict/{claim.key}"] = claim.verdict
    for name, tests in (("standard", ["standard"]), ("hard", list(HARD))):
        errors = paper_tables.errors(results, tests)
        facts[f"checked/{name}"] = len(errors)
        facts[f"misses/{name}"] = paper_tables.misses(errors)
    readings = [errors for name in READINGS if (errors := paper_tables.reading_errors(results, name))]
    facts["readings"] = len(readings)
    facts["misses/best_reading"] = min(map(paper_tables.misses, readings)) if readings else ABSENT
    return facts


class Prose:
    """Looks up keys, and weighs conditions, for one run."""

    def __init__(self, results: Results) -> None:
        self.results = results
        self.facts = _design_facts(results) | _study_facts(results) | _claim_facts(results)

    def quote(self, key: str) -> Quote:
        """A key's value, or a dash if the run lacks it."""
        match self.facts.get(key), key.split("/"):
            case Quote() as quote, _:
                return quote
            case int(count), _:
                return _rounded(count, ",")
            case str(text), _:
                return Quote(text)
            case _, ["published", test, system, metric]:
                return _rounded(published(test, system, metric) or math.nan, "g")
            case _, ["speaker", name, test, pair, metric]:
                first, second = (self.results.scores(test, system, metric) for system in pair.split("-"))
                change = file_tables.speaker_means(first - second).get(name, math.nan)
                return _rounded(change, f"+.{decimals(metric)}f")
            case _, [test, system, metric] if "-" not in system:
                mean = self.results.scores(test, system, metric).mean()
                return Quote(mean_cell(self.results, test, system, metric), mean)
            case _, [test, pair, metric, *end] if found := estimate(
                self.results, test, metric, *pair.split("-")
            ):
                if end:
                    return _rounded(getattr(found, end[0]), f"+.{decimals(metric)}f")
                return Quote(change_text(found, metric), found.mean)
        return Quote(ABSENT)

    def _value(self, term: str) -> float:
        return float(term) if re.fullmatch(r"[-+]?[\d.]+", term) else self.quote(term).value

    def holds(self, conditions: str) -> bool:
        """Whether all the conditions hold. One on something that the run lacks does not."""
        for condition in conditions.split(";"):
            if not (parts := re.fullmatch(r"\s*(.+?) ([<>=]) (.+?)\s*", condition, re.S)):
                raise TvfError(f"cannot read the condition '{condition.strip()}'")
            left, relation, right = parts.groups()
            if relation == "=":
                met = self.quote(left).text == right
            else:
                lead = self._value(left) - self._value(right)
                met = lead > 0 if relation == ">" else lead < 0
            if not met:
                return False
        return True


def conditions_in(text: str) -> list[str]:
    """The conditions of every remark in LaTeX or Markdown, each on one line."""
    found = re.findall(r"\\given\{([^{}]+)\}|<!-- given: (.+?) -->", text, re.S)
    return list(dict.fromkeys(" ".join((latex or markdown).split()) for latex, markdown in found))


def write_tables(results: Results, folder: Path) -> None:
    """Write `tables/*.tex`, the same tables as `tables/README.md`, and `numbers.tex`."""
    tables = all_tables(results)
    lacking = "; ".join(entry.needs for entry in TABLES if entry.name not in tables)
    page = "# Results\n\nGenerated by `tvf reproduce`."
    page += f" This run lacks some experiments, whose tables are left out: {lacking}.\n" if lacking else "\n"
    for name, table in tables.items():
        write_text(folder / "tables" / f"{name}.tex", table.to_latex(name))
        page += f"\n## {name.replace('_', ' ').capitalize()}\n\n{table.to_markdown()}"
    write_text(folder / "tables" / "README.md", page)

    prose = Prose(results)
    source = SOURCE.read_text(encoding="utf-8")
    keys = {"profile", *re.findall(r"\\result\{([^{}#]+)\}", source)} - {"lapsed", "lacking"}
    holding = list(filter(prose.holds, conditions_in(source)))
    values = {key: prose.quote(key).text for key in sorted(keys)}
    values["lapsed"] = str(len(conditions_in(source)) - len(holding))
    values |= {f"table/{name}": "" for name in tables}
    if lacking:
        values["lacking"] = lacking
    macros = [rf"\defineresult{{{key}}}{{{latex(value)}}}" for key, value in values.items()]
    macros += [rf"\holds{{{conditions}}}" for conditions in holding]
    write_text(folder / "numbers.tex", "\n".join(["% Generated by `tvf reproduce`.", *macros, ""]))


def compile_report(folder: Path) -> str:
    """Build `report.pdf` with latexmk, and say what happened."""
    if folder.resolve() != SOURCE.parent.resolve():
        for source in (SOURCE, SOURCE.with_name("references.bib")):
            shutil.copyfile(source, folder / source.name)
    if not (shutil.which("latexmk") and shutil.which("pdflatex")):
        return "Skipped the PDF: latexmk and pdflatex are not both installed."
    with tempfile.TemporaryDirectory() as scratch:
        options = ["-pdf", "-interaction=nonstopmode", "-halt-on-error", f"-outdir={scratch}"]
        environment = os.environ | {"SOURCE_DATE_EPOCH": "0"}
        done = subprocess.run(
            ["latexmk", *options, SOURCE.name], cwd=folder, env=environment, capture_output=True
        )
        if done.returncode:
            errors = [line for line in done.stdout.splitlines() if line.startswith(b"!")]
            reason = (errors[0] if errors else done.stderr.strip()[-200:]).decode(errors="replace")
            if re.search(r"\.(sty|cls)' not found", reason):
                return f"Skipped the PDF, since TeX lacks a package: {reason}"
            raise TvfError(f"latexmk failed on {folder / SOURCE.name}: {reason}")
        shutil.copyfile(Path(scratch) / "report.pdf", folder / "report.pdf")
    return f"The report is {folder / 'report.pdf'}."
