"""What the report and the README may say, checked against the results.

Prose goes stale in two ways. A number can, so `paper/report.tex` holds none: it writes `\\result{key}`. And a
remark that interprets a number can, so it states what it rests on:

```latex
\\given{standard/paper-unprocessed/estoi/high < 0}{So the model makes speech less intelligible.}
```

The remark is printed only while its conditions hold, and a test fails if one of the committed results' no
longer does. Markdown does the same with a comment, `<!-- given: ... -->`.

| Key | Value |
|---|---|
| `TEST/SYSTEM/METRIC` | A mean, as in the tables |
| `TEST/FIRST-SECOND/METRIC` | A difference, with its interval. Add `/low` or `/high` for one end |
| `published/TEST/SYSTEM/METRIC` | The paper's value |
| `ours/CLAIM`, `theirs/CLAIM`, `verdict/CLAIM` | A cell of the claims or the counts |
| `replicates/CLAIM`, `helps/CLAIM` | The two answers to a main claim, such as `Partly` |
| Any other | A fact about the run, from `facts` below |
"""

import math
import operator
import re

from tvf.data.remixes import READINGS
from tvf.errors import TvfError
from tvf.evaluation.intervals import RESAMPLES
from tvf.filters import bands
from tvf.filters.stability import COUNTER_EXAMPLE
from tvf.report import baseline_agreement
from tvf.report.claims import Claim, tally
from tvf.report.counts import counts
from tvf.report.estimates import estimate
from tvf.report.file_tables import transcribed
from tvf.report.findings import findings
from tvf.report.table import HARD, recipe_text, source_text, total_cost, training_text
from tvf.study.results import PUBLISHED, RUMBLE_HZ, Results, decimals, published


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
