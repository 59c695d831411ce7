"""A table that can be written as LaTeX or Markdown, its caption, and the cells that most tables share."""

import re
from dataclasses import dataclass, field

import jinja2

from tvf.evaluation.scores import METRICS, Estimate, metrics_on, number
from tvf.project import ASSETS
from tvf.study.results import Results, Training, decimals, noises, published, share

HARD = {"hard_-5": "−5 dB", "hard_0": "0 dB", "hard_5": "5 dB"}
HEADS = {metric.name: metric.heading for metric in METRICS if metric.tolerance}  # those that the paper gives
ABSENT = "–"
LAG_MARK = "‡"
SYMBOLS = {"−": "$-$", "×": r"$\times$", "†": r"$^\dagger$", "‡": r"$^\ddagger$", "≤": r"$\le$"}


def latex(text: str) -> str:
    """Plain text made safe for LaTeX."""
    text = re.sub(r"([&%$#_{}])", r"\\\1", text.replace("\\", "/"))
    return text.translate(str.maketrans(SYMBOLS | {"~": " ", "^": " "}))


def _latex_row(cells: list[str]) -> str:
    bold = (re.sub(r"\*\*(.+?)\*\*", r"\\textbf{\1}", latex(cell)) for cell in cells)
    small = (re.sub(r"(\([\d.]+\))$", r"{\\scriptsize \1}", cell) for cell in bold)
    return " & ".join(small) + r" \\" if cells else r"\midrule"


@dataclass
class Table:
    """Cells as text. ** marks bold, a closing number in parentheses is set small, and an empty row is a rule.

    A row of one cell is a heading.
    """

    caption: str
    header: list[str]
    rows: list[list[str]]
    groups: list[tuple[str, int]] = field(default_factory=list)  # (heading, columns) above the header
    align: str = ""

    def __post_init__(self) -> None:
        if any(LAG_MARK in text for row in self.rows for text in row):
            self.caption += " " + caption(None, "lagging")

    def to_latex(self, name: str) -> str:
        """A floating table. It needs the packages array, booktabs and adjustbox."""
        align = self.align or "l" * len(self.header)
        text = latex(self.caption).replace("dagger$ ", "dagger$~")
        groups = [
            rf"\multicolumn{{{span}}}{{l}}{{{latex(title.rstrip(','))}}}" for title, span in self.groups
        ]
        lines = [
            r"\begin{table}[!htbp]\centering\small",
            rf"\caption{{{text}}}\label{{tab:{name}}}",
            rf"\begin{{adjustbox}}{{max width=\linewidth}}\begin{{tabular}}{{{align}}}\toprule",
        ]
        if groups:
            lines.append(" & ".join(groups) + r" \\")
        for row in (self.header, [], *self.rows):
            text = _latex_row(row)
            lines.append(
                rf"\multicolumn{{{len(self.header)}}}{{l}}{{{text[:-3]}}} \\" if len(row) == 1 else text
            )
        return "\n".join([*lines, r"\bottomrule\end{tabular}\end{adjustbox}\end{table}", ""])

    def to_markdown(self) -> str:
        """The table, then its caption."""
        above = [title for title, span in self.groups for _ in range(span)] or [""] * len(self.header)
        header = [f"{group} {head}".strip() for group, head in zip(above, self.header)]
        rows = [header, ["---"] * len(header), *filter(None, self.rows)]
        rows = [row + [""] * (len(header) - len(row)) for row in rows]
        return "".join(f"| {' | '.join(row)} |\n" for row in rows) + f"\n{self.caption}\n"


def score_text(value: float, metric: str) -> str:
    """A score, to the digits that its metric is worth."""
    return number(value, f".{decimals(metric)}f")


def change_text(change: Estimate | None, metric: str) -> str:
    """A signed difference, with its interval."""
    return change.text(f"+.{decimals(metric)}f") if change else ABSENT


def published_decimals(system: str, metric: str) -> int:
    """How many decimals the paper prints."""
    return 2 if metric == "estoi" or system.startswith(("alpha", "weight")) else decimals(metric)


def mean_cell(results: Results, test: str, system: str, metric: str, subset: bool = False) -> str:
    """Our mean, marked if a lagging gain inflates it or if some files could not be scored."""
    scores = results.scores(test, system, metric, subset)
    text = score_text(scores.mean(), metric)
    if scores.count() and results.lags(system, metric):
        text += LAG_MARK
    return f"{text} [{scores.count()} files]" if 0 < scores.count() < len(scores) else text


def cell(results: Results, test: str, system: str, metric: str, subset: bool = False, alias: str = "") -> str:
    """Our mean, then any published value. `alias` is the system's name in `published.toml`, if that differs."""
    ours = mean_cell(results, test, system, metric, subset)
    theirs = published(test, alias or system, metric)
    return ours if theirs is None else f"{ours} ({theirs:.{published_decimals(alias or system, metric)}f})"


def system_row(
    results: Results, name: str, columns: list[tuple[str, str]], subset: bool = False
) -> list[str]:
    """A system's label, and a cell for each (test, metric)."""
    return [results.label(name), *(cell(results, test, name, metric, subset) for test, metric in columns)]


def system_rows(results: Results, columns: list[tuple[str, str]], subset: bool = False) -> list[list[str]]:
    """A row for each system that was compared on these tests."""
    names = (name for test, _ in columns for name in results.record.systems[test.removesuffix("_low")])
    return [system_row(results, name, columns, subset) for name in dict.fromkeys(names)]


def headings(results: Results, test: str) -> dict[str, str]:
    """The heading of each metric that the study scores on a test, besides the hearing indices."""
    found: dict[str, str] = {}
    for metric in metrics_on(test):
        opinion = results.mos in metric.columns
        found |= {f"{results.mos}_ovrl": results.mos.upper()} if opinion else {metric.name: metric.heading}
    return found


def total_cost(results: Results, model: str) -> tuple[int, float]:
    """The parameters and MAC/s of a model, a variant or an ablation, over all stages."""
    parameters, macs = zip(*results.record.all_costs[model].values())
    return sum(parameters), sum(macs)


def recipe_text(run: Training) -> str:
    """How a run was trained, in a few words."""
    recipe = run.recipe
    epochs = run.steps * recipe.batch * recipe.seconds / run.speech_s
    rate = "rate falling from" if recipe.schedule == "decay" else f"{recipe.schedule} rate of"
    length = f"batch {recipe.batch}, {run.steps:,} steps or {epochs:.1f} epochs"
    return f"{recipe.optimiser.capitalize()}, {rate} {recipe.learning_rate:g}, {length}"


def speech_text(run: Training) -> str:
    """What a run was trained on, in a few words. Its record stores the corpus as "speech: A; noise: B"."""
    source = run.corpus.removeprefix("speech: ").partition("; ")[0]
    speech = {"open": "openly licensed speech", "sample": "synthetic speech"}.get(
        source, f"speech ({source})"
    )
    amount = f"{run.speech_s / 3600:.1f} hours" if run.speech_s > 3600 else f"{run.speech_s / 60:.0f} min"
    return f"{amount} of {speech}"


_TEMPLATES = jinja2.Environment(loader=jinja2.FileSystemLoader(ASSETS), undefined=jinja2.StrictUndefined)
_TEMPLATES.filters.update(number=number, change=change_text, share=share)
_TEMPLATES.filters.update(recipe=recipe_text, speech=speech_text)


def caption(results: Results | None, name: str, **arguments: object) -> str:
    """What a macro of `assets/captions.jinja` says about these results, on one line."""
    context = {"results": results, "run": results and results.record, "HEADS": HEADS, "noises": noises}
    macros = _TEMPLATES.get_template("captions.jinja").make_module(context)
    return " ".join(getattr(macros, name)(**arguments).split())
