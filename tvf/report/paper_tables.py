"""The paper's five tables and its sweeps, with our values beside the published ones."""

from dataclasses import dataclass

from tvf.data.testsets import READINGS
from tvf.device.cortex import DeviceCost
from tvf.evaluation.scores import METRICS
from tvf.filters.bands import FRAME, SAMPLE_RATE
from tvf.report.table import (
    BRACKETS,
    CALIBRATED,
    DEFAULT_PROTOCOL,
    HARD,
    HEADS,
    Table,
    caption_for,
    cell,
    headings,
    recipe_text,
    system_rows,
    total_cost,
    training_text,
)
from tvf.study.results import PUBLISHED, Results, decimals, published
from tvf.study.settings import HARD_SNRS_DB

# The model's size, latency and cost, beside the published figures. These follow from the design, whatever the
# weights are. They show that we built the paper's model, and not how well it denoises, so they get no
# verdict.

COUNT_TOLERANCE = 0.05


@dataclass(frozen=True)
class Count:
    """A figure that follows from the design alone."""

    text: str
    theirs: float
    ours: float


def counts(results: Results) -> dict[str, Count]:
    """The paper's counts beside ours."""
    (parameters, macs), quoted, text = total_cost(results, "paper"), PUBLISHED["cost"], PUBLISHED["text"]
    _, cascade_macs = results.record.costs["paper"]["cascade"]
    found = {
        "parameters": Count("Parameters (thousands)", quoted["paper"]["parameters"] / 1e3, parameters / 1e3),
        "latency": Count("Latency (ms)", text["latency_ms"], 1e3 * FRAME / SAMPLE_RATE),
        "macs": Count("Cost (M MAC/s)", quoted["paper"]["macs"] / 1e6, macs / 1e6),
        "share": Count(
            "The cascade's share of it (%)", 100 * text["cascade_share"], 100 * cascade_macs / macs
        ),
    }
    for name, label in (("deepfilternet3", "DeepFilterNet3"), ("gtcrn", "GTCRN")):
        ratios = (quoted[name]["macs"] / cost for cost in (quoted["paper"]["macs"], macs))
        found[f"ratio_{name}"] = Count(f"{label}'s cost over it", *ratios)
    if results.record.test == "valentini-test" and results.record.poles:
        emitted = text["sections_emitted"] / 1e6, results.record.poles.sections / 1e6
        found["sections"] = Count("Sections emitted (millions)", *emitted)
    return found


def counts_table(results: Results) -> Table:
    """Whether each count agrees."""
    rows = [
        [
            c.text,
            f"{c.theirs:.1f}",
            f"{c.ours:.1f}",
            "yes" if abs(c.ours / c.theirs - 1) <= COUNT_TOLERANCE else "no",
        ]
        for c in counts(results).values()
    ]
    caption = (
        f"Figures that follow from the design alone. {results.provenance(False)}. The baselines' costs are "
        "the published ones."
    )
    return Table(
        caption, ["", "Published", "Ours", f"Within {COUNT_TOLERANCE:.0%}"], rows, align="lrrl", wide=False
    )


# Our scores of RNNoise and GTCRN against the paper's, as a check of the tests and the metrics. A baseline's
# score shows whether we measure the right way. It does not say how well TVF denoises, so it gets no verdict.

_PESQ_FIRST = sorted(METRICS, key=lambda metric: metric.name != "pesq")
TOLERANCE = {metric.name: metric.tolerance for metric in _PESQ_FIRST if metric.tolerance}
TOLERANCES = (
    "The tolerances are "
    + ", ".join(f"{value:g} for {HEADS[name]}" for name, value in TOLERANCE.items())
    + "."
)

# RNNoise and GTCRN are released weights, so their scores should be the paper's. Where they are not, our test
# or our metric is not the paper's either. DeepFilterNet3 is no check, since the paper retrained it.
CHECKED = ("rnnoise", "gtcrn")


def errors(results: Results, tests: list[str], reading: str = "") -> dict[tuple[str, str, str], float]:
    """Ours minus the published value, by (test, baseline, metric), optionally under one reading of the hard test."""
    found = {}
    for test, system, metric in ((t, s, m) for t in tests for s in ("unprocessed", *CHECKED) for m in HEADS):
        theirs = published(test, "alpha_0" if system == "unprocessed" else system, metric)
        ours = results.scores(f"reading_{reading}" if reading else test, system, metric)
        ours = ours[ours.index.astype(str).str.endswith(f"_{HARD_SNRS_DB[test]:+g}")] if reading else ours
        if theirs is not None and ours.count():
            found[test, system, metric] = float(ours.mean() - theirs)
    return found


def misses(found: dict[tuple[str, str, str], float]) -> int:
    """How many errors are beyond their tolerance."""
    return sum(abs(error) > TOLERANCE[metric] for (_, _, metric), error in found.items())


# The paper prints 19 values of the hard test that need no training: 18 of the two baselines, and HASPI at
# alpha 0. A reading of that test *fits* if it misses three of them at most.
MOST_MISSES = 3


def hard_test_fits(results: Results) -> bool:
    """Whether the baselines say that our hard test is the paper's."""
    found = errors(results, list(HARD))
    return bool(found) and misses(found) <= MOST_MISSES


def hard_test_note(results: Results) -> str:
    """A sentence for the caption of any table that uses the hard test."""
    found = errors(results, list(HARD))
    if results.record.test != "valentini-test" or hard_test_fits(results):
        return ""
    return (
        f"Our hard test, at −5 to 5 dB, is not the paper's: {misses(found)} of the {len(found)} "
        "published values that need "
        "no training are outside our tolerance."
    )


def _error(found: dict[tuple[str, str, str], float], test: str, system: str, metric: str) -> str:
    if (error := found.get((test, system, metric))) is None:
        return ""
    return f"{error:+.{decimals(metric)}f}".replace("-", "−") + " !" * (abs(error) > TOLERANCE[metric])


def baselines_table(results: Results) -> Table:
    """How far the baselines are from their published scores."""
    titles, rows = {"standard": "standard"} | HARD, []
    found = errors(results, list(titles))
    for test, system in dict.fromkeys((test, system) for test, system, _ in found):
        rows.append([titles[test], results.label(system), *(_error(found, test, system, m) for m in HEADS)])
    caption = (
        "Our score of each baseline minus its published score. The baselines are released models, so a "
        "difference lies in the test or the metric. "
        f"{results.mixed_provenance('the hard test')}. ! marks a difference beyond the tolerance. {TOLERANCES}"
    )
    return Table(caption, ["Test", "", *HEADS.values()], rows, wide=False)


def reading_errors(results: Results, reading: str) -> dict[tuple[str, str, str], float]:
    """A reading's errors on the hard test, corrected for the choice of files.

    The readings are scored on a part of the files, whose mean can stand as far from that of the whole as the
    tolerance allows. We know that distance for the reading in use, which is scored on both. Every reading has
    the same utterances, so we move each by it.
    """
    whole, part, found = (errors(results, list(HARD), name) for name in ("", results.record.remix, reading))
    return {
        cell: error + whole[cell] - part[cell] for cell, error in found.items() if cell in whole.keys() & part
    }


def readings_table(results: Results) -> Table | None:
    """How well each reading of the hard test fits the published baselines. None if the run tried none."""
    if not results.files("reading_own"):
        return None
    rows, metrics = [], ("pesq", "haspi", "hasqi")
    for name, reading in READINGS.items():
        found = reading_errors(results, name)
        sizes = {m: [abs(error) for (_, _, metric), error in found.items() if metric == m] for m in metrics}
        means = [f"{sum(size) / len(size):.{decimals(m)}f}" if size else "–" for m, size in sizes.items()]
        label = reading.label + " (used)" * (name == results.record.remix)
        if unscored := results.scores(f"reading_{name}", "unprocessed", "haspi").isna().sum():
            label += f" [{unscored} mixtures have no HASPI or HASQI]"
        rows.append(
            [
                label,
                f"{misses(found)} of {len(found)}",
                *means,
                _error(found, "hard_-5", "unprocessed", "haspi"),
            ]
        )
    caption = (
        "The paper does not say how it mixed its hard test. Each row is one way to mix it, judged by how close the "
        "unprocessed input, RNNoise and GTCRN come to their published scores. "
        f"Scored on {len(results.files('reading_own')) // len(HARD)} files at each ratio, and corrected to all "
        f"{len(results.record.subset)} by the difference between the two sets under the way that we use. "
        f"A way fits if it misses at most {MOST_MISSES} values. ! marks a miss. {TOLERANCES}"
    )
    header = ["Way of mixing", "Misses", *(HEADS[metric] for metric in metrics), "HASPI at −5 dB"]
    return Table(caption, header, rows, [("", 2), ("Mean size of error", 3), ("Error, unprocessed", 1)])


def standard(results: Results) -> Table:
    """Every metric on every file."""
    indices = {index: HEADS[index] for index in ("haspi", "hasqi")}
    metrics, stories = indices | headings(results, "standard"), results.record.training
    if results.mos != "sigmos":
        metrics["sigmos_ovrl"] = "SIGMOS"
    title = "The standard test."
    notes = f"{BRACKETS} The TVF rows are our models, trained on {training_text(stories['paper'])}. {DEFAULT_PROTOCOL}"
    notes += " The hearing loss is moderate. The published DeepFilterNet3 is one that the paper retrained."
    best = max(
        results.scores("standard", name, "haspi").mean() for name in results.record.systems["standard"]
    )
    if best > results.scores("standard", "clean", "haspi").mean():
        notes += (
            " Some denoisers score a higher HASPI than clean speech does, so a high value here is no "
            "evidence of benefit."
        )
    rows = system_rows(results, [("standard", metric) for metric in metrics], False)
    for name in (name for name in results.record.recipes if name != results.record.chosen):
        rows.append([results.label(name), *(cell(results, "standard", name, m) for m in metrics)])
        notes += (
            f" The {name} recipe ({recipe_text(stories[name])}) did worse on validation data, so it is "
            "not the one that we ship."
        )
    return Table(caption_for(results, title, False, notes), ["", *metrics.values()], rows)


def hard(results: Results) -> Table:
    """The standard test, remixed at three ratios."""
    metrics = ("pesq", "haspi", "hasqi")
    return Table(
        caption_for(
            results,
            "The hard test: the standard test's files, remixed at three signal-to-noise ratios "
            f"({READINGS[results.record.remix].label.replace('The', 'the', 1)}). "
            "HASPI and HASQI are for a moderate hearing loss, under the default protocol.",
            True,
        ),
        ["", *[HEADS[metric] for metric in metrics] * len(HARD)],
        system_rows(results, [(test, metric) for test in HARD for metric in metrics], True),
        [("", 1), *((title, len(metrics)) for title in HARD.values())],
    )


def severity(results: Results) -> Table:
    """Three audiograms under the default protocol, and the moderate one under the calibrated protocol."""
    listeners = {"_mild": "mild", "": "moderate", "_moderate_severe": "mod. severe"}
    metrics = [index + suffix for index in ("haspi", "hasqi") for suffix in listeners] + [
        "haspi_calibrated",
        "hasqi_calibrated",
    ]
    title = (
        f"The standard test, for three degrees of hearing loss. {DEFAULT_PROTOCOL} {CALIBRATED}, for a "
        "moderate loss."
    )
    return Table(
        caption_for(results, title, True),
        ["", *[*listeners.values()] * 2, "HASPI", "HASQI"],
        system_rows(results, [("standard", metric) for metric in metrics], True),
        [("", 1), ("HASPI, default", 3), ("HASQI, default", 3), ("Calibrated", 2)],
    )


def _small(results: Results, test: str, system: str, metrics: list[str], as_published: str = "") -> list[str]:
    return [cell(results, test, system, metric, True, as_published) for metric in metrics]


def training_data(results: Results) -> Table:
    """A narrow noise pool against the wide one."""
    metrics, stories = ["pesq", "haspi", "hasqi", f"{results.mos}_bak"], results.record.training
    rows = [["any", "Clean", *_small(results, "standard", "clean", metrics)]]
    for test, title in ({"standard": "standard"} | HARD).items():
        rows += [
            [],
            *(
                [title, results.label(name), *_small(results, test, name, metrics)]
                for name in ("unprocessed", "narrow", "wide")
            ),
        ]
    pools = [
        f"{name} ({stories[name].noise_s / 60:.0f} minutes of recordings"
        + (", plus babble and coloured noise)" if stories[name].recipe.synthetic_noise else ")")
        for name in ("narrow", "wide")
    ]
    title = (
        "The paper's model trained on two pools of noise, each for "
        f"{stories['wide'].recipe.steps:,} steps: {' and '.join(pools)}."
    )
    notes = "The published values, in parentheses, compare Valentini with Valentini plus DNS."
    return Table(
        caption_for(results, title, True, notes),
        ["Test", "", "PESQ", "HASPI", "HASQI", f"{results.mos.upper()} noise"],
        rows,
        wide=False,
    )


def control(results: Results) -> Table:
    """The two ways to trade speech for quiet."""
    metrics, test = [f"{results.mos}_bak", f"{results.mos}_sig", "haspi"], "hard_-5"
    rows = [
        [results.label(name), *_small(results, test, name, metrics)] for name in ("clean", "unprocessed")
    ] + [[]]
    rows += [
        [f"alpha {a:g}", *_small(results, test, name, metrics, f"alpha_{a:g}")]
        for name, a in results.record.alphas.items()
    ] + [[]]
    rows += [
        [f"loss weight {w:,.0f}", *_small(results, test, name, metrics, name)]
        for name, w in results.record.loss_weights.items()
    ]
    steps = results.record.training["wide"].recipe.steps
    title = (
        "The paper's two controls, at a signal-to-noise ratio of −5 dB. Alpha blends the input (0) "
        "with the output (1). "
        f"Each weight of the waveform loss is a model of its own, trained for {steps:,} steps."
    )
    return Table(
        caption_for(results, title, True),
        ["", f"{results.mos.upper()} noise", f"{results.mos.upper()} signal", "HASPI"],
        rows,
        wide=False,
    )


def _cost_row(label: str, parameters: float, macs: float) -> list[str]:
    return [label, f"{parameters:,.0f}", f"{macs / 1e6:.{2 if macs < 15e6 else 1}f}", f"{2 * macs / 1e9:.3f}"]


def _device_cells(measured: DeviceCost) -> list[str]:
    millions = f"{measured.instructions_per_second / 1e6:,.1f}", f"{measured.worst_frame / 1e6:.2f}"
    return [*millions, *(f"{size / 1e3:.1f}" for size in (measured.flash, measured.ram, measured.stack))]


def cost(results: Results) -> Table:
    """Our count by stage, the instructions that the exported C takes, and the baselines' quoted costs."""
    rows, device = [_cost_row("Unprocessed", 0, 0)], results.record.device
    for model, stages in results.record.costs.items():
        total = _cost_row(f"{results.label(model)}, counted", *total_cost(results, model))
        rows += [[], total + (_device_cells(device[model]) if model in device else [])]
        if single := device.get(f"{model} --float"):
            rows.append(["the same, in single precision", "", "", "", *_device_cells(single)])
        rows += [_cost_row(f"· {stage}", *values) for stage, values in stages.items()]
    quoted = {"paper": "TVF", "rnnoise": "RNNoise", "gtcrn": "GTCRN-DNS3", "ulunas": "UL-UNAS"}
    quoted |= {"deepfilternet3": "DeepFilterNet3"}
    rows += [[], *(_cost_row(f"{label}†", **PUBLISHED["cost"][name]) for name, label in quoted.items())]
    header = ["", "Parameters", "M MAC/s", "GFLOP/s"]
    caption = (
        "The cost of each second of audio, in multiply-accumulates (MAC), counted from the models themselves."
    )
    if device:
        header += ["M instructions/s", "Worst frame (M)", "Flash (kB)", "RAM (kB)", "Stack (kB)"]
        caption += (
            f" The last five columns are of the exported C on a Cortex-M4F under QEMU, built by "
            f"{device['paper'].compiler} at -O2. They are emulated instructions, and neither cycles nor power."
        )
    rows = [row and row + [""] * (len(header) - len(row)) for row in rows]
    if not all(map(results.causal, results.record.costs)):
        caption += (
            " The baselines are causal: they run on live sound. A model that is not is counted on a whole recording, "
            "without the overlap that a long one adds."
        )
    caption += " † Published, and only quoted here."
    return Table(caption, header, rows, align="l" + "r" * (len(header) - 1), wide=bool(device))


def headline(results: Results) -> Table:
    """Quality and intelligibility, on the paper's test and in everyday noise.

    The README has room for one small table: the paper's test, and everyday noise if the run has it.
    """
    columns = {
        "PESQ, the paper's test": ("standard", "pesq"),
        "HASPI, the paper's test": ("standard", "haspi_calibrated"),
    }
    caption = (
        "TVF marks our models, and numbers in parentheses are the paper's. Its test has "
        f"{len(results.record.files)} files."
    )
    if count := len(results.files("everyday")):
        columns["PESQ, everyday noise"] = ("everyday", "pesq")
        columns["HASPI, loud everyday noise"] = ("everyday_low", "haspi_calibrated")
        caption += (
            f" Everyday noise is {count} mixtures with cafes, streets and offices; in the "
            f"{len(results.files('everyday_low'))} loud ones, the noise is at least as loud as the speech."
        )
    rows = system_rows(results, list(columns.values()), False)[1:]
    return Table(caption, ["", *columns], rows)
