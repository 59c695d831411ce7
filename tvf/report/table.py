"""A table as plain text that can be written as LaTeX or Markdown, and the cells that most tables share."""

import re
from dataclasses import dataclass, field

from tvf.evaluation.scores import METRICS, metrics_on
from tvf.study.results import Results, Training, decimals, published

HARD = {"hard_-5": "−5 dB", "hard_0": "0 dB", "hard_5": "5 dB"}
HEADS = {metric.name: metric.heading for metric in METRICS if metric.tolerance}  # those that the paper gives
BRACKETS = "Higher is better, and published values are in parentheses."
DEFAULT_PROTOCOL = (
    "HASPI and HASQI predict intelligibility and quality, from 0 to 1, for a listener with hearing loss. "
    "The default protocol scores the files as they are, which is very quiet speech with no hearing aid."
)
CALIBRATED = (
    "The calibrated protocol presents speech at 65 dB SPL, through a hearing aid with the NAL-R prescription"
)
LAGGING = (
    "‡ This model's gain lags the speech by a frame. That is the likely cause of its high HASPI under "
    "the default protocol, which is no evidence of more intelligible speech."
)


def latex(text: str) -> str:
    """Plain text made safe for LaTeX."""
    text = re.sub(r"([&%$#_{}])", r"\\\1", text.replace("\\", "/"))
    return text.translate(
        str.maketrans(
            {
                "−": "$-$",
                "×": r"$\times$",
                "†": r"$^\dagger$",
                "‡": r"$^\ddagger$",
                "≤": r"$\le$",
                "~": " ",
                "^": " ",
            }
        )
    )


@dataclass
class Table:
    """Cells as text, with ** for bold. An empty row is a rule. `groups` are (heading, columns) above the header."""

    caption: str
    header: list[str]
    rows: list[list[str]]
    groups: list[tuple[str, int]] = field(default_factory=list)
    align: str = ""
    wide: bool = True

    def __post_init__(self) -> None:
        if any("‡" in text for row in self.rows for text in row) and LAGGING not in self.caption:
            self.caption += f" {LAGGING}"

    def to_latex(self, name: str) -> str:
        """A floating table. It needs the packages array, booktabs and adjustbox."""

        def line(cells: list[str]) -> str:
            bold = (re.sub(r"\*\*(.+?)\*\*", r"\\textbf{\1}", latex(cell)) for cell in cells)
            small = (re.sub(r"(\([\d.]+\))$", r"{\\scriptsize \1}", cell) for cell in bold)
            return " & ".join(small) + r" \\" if cells else r"\midrule"

        kind, align = "table", self.align or "l" * len(self.header)
        groups = " & ".join(
            rf"\multicolumn{{{span}}}{{l}}{{{latex(title.rstrip(','))}}}" for title, span in self.groups
        )
        lines = [
            rf"\begin{{{kind}}}[!htbp]\centering\small",
            rf"\caption{{{latex(self.caption).replace('dagger$ ', 'dagger$~')}}}\label{{tab:{name}}}",
        ]
        lines += [rf"\begin{{adjustbox}}{{max width=\linewidth}}\begin{{tabular}}{{{align}}}\toprule"]
        lines += [groups + r" \\"] * bool(groups) + [line(row) for row in (self.header, [], *self.rows)]
        return "\n".join([*lines, rf"\bottomrule\end{{tabular}}\end{{adjustbox}}\end{{{kind}}}", ""])

    def to_markdown(self) -> str:
        """The table, then its caption."""
        above = [title for title, span in self.groups for _ in range(span)] or [""] * len(self.header)
        rows = [
            [f"{group} {head}".strip() for group, head in zip(above, self.header)],
            ["---"] * len(self.header),
            *filter(None, self.rows),
        ]
        return "".join(f"| {' | '.join(row)} |\n" for row in rows) + f"\n{self.caption}\n"


def cell(
    results: Results, test: str, system: str, metric: str, subset: bool = False, as_published: str = ""
) -> str:
    """Our mean, marked if some files could not be scored, then the published value in brackets."""
    scores, theirs = (
        results.scores(test, system, metric, subset),
        published(test, as_published or system, metric),
    )
    text = f"{scores.mean():.{decimals(metric)}f}".replace("-", "−") if scores.count() else "–"
    text += "‡" * bool(scores.count() and results.lags(system, metric))
    text += f" [{scores.count()} files]" if 0 < scores.count() < len(scores) else ""
    if theirs is None:
        return text
    return f"{text} ({theirs:.{2 if metric == 'estoi' or (as_published and metric == 'haspi') else decimals(metric)}f})"


def system_rows(results: Results, columns: list[tuple[str, str]], subset: bool) -> list[list[str]]:
    """A row for each system that was compared, with a cell for each (test, metric)."""
    compared = (name for test, _ in columns for name in results.record.systems[test.removesuffix("_low")])
    names = dict.fromkeys([*["clean"] * (not columns[0][0].startswith("everyday")), *compared])
    return [
        [results.label(name), *(cell(results, test, name, metric, subset) for test, metric in columns)]
        for name in names
    ]


def recipe_text(story: Training) -> str:
    """How a run was trained, in a few words."""
    recipe = story.recipe
    epochs = story.steps * recipe.batch * recipe.seconds / story.speech_s
    return (
        f"{recipe.optimiser.capitalize()}, {recipe.schedule} rate of {recipe.learning_rate:g}, "
        f"batch {recipe.batch}, {story.steps:,} steps or {epochs:.1f} epochs"
    ).replace("decay rate of", "rate falling from")


def training_text(story: Training) -> str:
    """What a model was trained on, in a few words."""
    sources = dict(part.split(": ", 1) for part in story.corpus.split("; ", 1))
    speech = {"open": "openly licensed speech", "sample": "synthetic speech"}.get(
        sources["speech"], f"speech ({sources['speech']})"
    )
    return (
        f"{story.speech_s / 3600:.1f} hours of {speech}"
        if story.speech_s > 3600
        else f"{story.speech_s / 60:.0f} min of {speech}"
    )


def total_cost(results: Results, model: str) -> tuple[int, float]:
    """The parameters and MAC/s of a model or a variant, over all stages."""
    variant = results.record.variants.get(model)
    parameters, macs = zip(*(variant.costs if variant else results.record.costs[model]).values())
    return sum(parameters), sum(macs)


def headings(results: Results, test: str) -> dict[str, str]:
    """The heading of each metric that the study scores on a test, besides the hearing indices.

    The columns of a test come from the list of metrics. An opinion score goes by the name of the model that
    gave it.
    """
    found: dict[str, str] = {}
    for metric in metrics_on(test):
        opinion = results.mos in metric.columns
        found |= {f"{results.mos}_ovrl": results.mos.upper()} if opinion else {metric.name: metric.heading}
    return found


def caption_for(results: Results, title: str, subset: bool, notes: str = BRACKETS) -> str:
    """A title, the files behind the table, some notes, and any baseline that the run had to leave out."""
    missing = ", ".join(results.record.missing)
    absent = f" Left out for lack of weights: {missing}." if missing else ""
    return f"{title} {results.provenance(subset)}. {notes}{absent}".strip()


SOURCE_NAMES = {
    "librispeech-test": "read speech from LibriSpeech",
    "librispeech-dev": "read speech from LibriSpeech",
    "moodist": "recordings of cafes, streets and offices",
    "valentini-test": "Valentini's test set",
    "sample": "the synthetic sample",
}


def source_text(name: str) -> str:
    """A source of recordings, as a reader would know it."""
    return SOURCE_NAMES.get(name, name)
