"""The paper's tables with our values beside the published ones, and the baselines as a check of our tests.

RNNoise and GTCRN are released weights, so their scores should be the paper's. Where they are not, our test or
our metric is not the paper's either. DeepFilterNet3 is no check, since the paper retrained it.
"""

from itertools import product

import pandas as pd

from tvf.data.testsets import READINGS
from tvf.device.cortex import DeviceCost
from tvf.evaluation.scores import BASELINES, METRICS, number
from tvf.report.table import (
    HARD,
    HEADS,
    Table,
    caption,
    cell,
    headings,
    score_text,
    system_row,
    system_rows,
    total_cost,
)
from tvf.study.results import PUBLISHED, Results, decimals, published
from tvf.study.settings import HARD_SNRS_DB

TITLES = {"standard": "standard"} | HARD
_PESQ_FIRST = sorted(METRICS, key=lambda metric: metric.name != "pesq")
TOLERANCE = {metric.name: metric.tolerance for metric in _PESQ_FIRST if metric.tolerance}
CHECKED = ("rnnoise", "gtcrn")
MOST_MISSES = 3  # of the hard test's 19 published values that need no training, for a way of mixing to fit

Errors = dict[tuple[str, str, str], float]  # ours minus the published value, by (test, system, metric)


def errors(results: Results, tests: list[str], reading: str = "") -> Errors:
    """The errors of all that needs no training, optionally under one reading of the hard test."""
    found = {}
    for test, system, metric in product(tests, ("unprocessed", *CHECKED), HEADS):
        theirs = published(test, "alpha_0" if system == "unprocessed" else system, metric)
        ours = results.scores(f"reading_{reading}" if reading else test, system, metric)
        if reading:
            ours = ours[ours.index.astype(str).str.endswith(f"_{HARD_SNRS_DB[test]:+g}")]
        if theirs is not None and ours.count():
            found[test, system, metric] = float(ours.mean() - theirs)
    return found


def reading_errors(results: Results, reading: str) -> Errors:
    """A reading's errors on the hard test, corrected for the choice of files.

    The readings are scored on a part of the files, whose mean can stand as far from that of the whole as the
    tolerance allows. The reading in use is scored on both, so we move every reading by that distance.
    """
    whole = errors(results, list(HARD))
    part = errors(results, list(HARD), results.record.remix)
    found = errors(results, list(HARD), reading)
    return {key: error + whole[key] - part[key] for key, error in found.items() if key in whole.keys() & part}


def misses(found: Errors) -> int:
    """How many errors are beyond their tolerance."""
    return sum(abs(error) > TOLERANCE[metric] for (_, _, metric), error in found.items())


def hard_test_note(results: Results) -> str:
    """A sentence for any table that uses the hard test, unless the baselines say that it is the paper's."""
    found = errors(results, list(HARD))
    if results.record.test != "valentini-test" or (found and misses(found) <= MOST_MISSES):
        return ""
    return caption(results, "hard_test_note", misses=misses(found), checked=len(found))


def _error_cell(found: Errors, test: str, system: str, metric: str) -> str:
    if (error := found.get((test, system, metric))) is None:
        return ""
    text = number(error, f"+.{decimals(metric)}f")
    return f"{text} !" if abs(error) > TOLERANCE[metric] else text


def baselines_table(results: Results) -> Table:
    """How far the baselines are from their published scores."""
    found = errors(results, list(TITLES))
    rows = [
        [TITLES[test], results.label(system), *(_error_cell(found, test, system, metric) for metric in HEADS)]
        for test, system in dict.fromkeys((test, system) for test, system, _ in found)
    ]
    return Table(caption(results, "baselines", tolerance=TOLERANCE), ["Test", "", *HEADS.values()], rows)


def readings_table(results: Results) -> Table | None:
    """How well each reading of the hard test fits the published baselines. None if the run tried none."""
    if not (files := len(results.files("reading_own")) // len(HARD)):
        return None
    metrics = ("pesq", "haspi", "hasqi")
    rows = []
    for name, reading in READINGS.items():
        found = reading_errors(results, name)
        label = f"{reading.label} (used)" if name == results.record.remix else reading.label
        if unscored := results.scores(f"reading_{name}", "unprocessed", "haspi").isna().sum():
            label += f" [{unscored} mixtures have no HASPI or HASQI]"
        row = [label, f"{misses(found)} of {len(found)}"]
        for metric in metrics:
            sizes = pd.Series([abs(error) for key, error in found.items() if metric in key], dtype=float)
            row.append(score_text(sizes.mean(), metric))
        rows.append([*row, _error_cell(found, "hard_-5", "unprocessed", "haspi")])
    text = caption(results, "readings", files=files, most_misses=MOST_MISSES, tolerance=TOLERANCE)
    header = ["Way of mixing", "Misses", *(HEADS[metric] for metric in metrics), "HASPI at −5 dB"]
    return Table(text, header, rows, [("", 2), ("Mean size of error", 3), ("Error, unprocessed", 1)])


def standard(results: Results) -> Table:
    """Every metric on every file."""
    record = results.record
    heads = {"haspi": "HASPI", "hasqi": "HASQI"} | headings(results, "standard") | {"sigmos_ovrl": "SIGMOS"}
    columns = [("standard", metric) for metric in heads]
    rejected = [name for name in record.recipes if name != record.chosen]
    rows = [system_row(results, name, columns) for name in ("clean", *record.systems["standard"], *rejected)]
    best = max(results.scores("standard", name, "haspi").mean() for name in record.systems["standard"])
    beats_clean = best > results.scores("standard", "clean", "haspi").mean()
    text = caption(results, "standard", beats_clean=beats_clean, rejected=rejected)
    return Table(text, ["", *heads.values()], rows)


def hard(results: Results) -> Table:
    """The standard test, remixed at three ratios."""
    columns = list(product(HARD, ("pesq", "haspi", "hasqi")))
    rows = [system_row(results, "clean", columns), *system_rows(results, columns)]
    header = ["", *(HEADS[metric] for _, metric in columns)]
    groups = [("", 1), *((title, 3) for title in HARD.values())]
    return Table(caption(results, "hard", reading=READINGS[results.record.remix]), header, rows, groups)


def severity(results: Results) -> Table:
    """Three audiograms under the default protocol, and the moderate one under the calibrated protocol."""
    listeners = {"_mild": "mild", "": "moderate", "_moderate_severe": "mod. severe"}
    metrics = [index + suffix for index in ("haspi", "hasqi") for suffix in listeners]
    columns = [("standard", metric) for metric in (*metrics, "haspi_calibrated", "hasqi_calibrated")]
    rows = [system_row(results, "clean", columns, subset=True), *system_rows(results, columns, subset=True)]
    header = ["", *listeners.values(), *listeners.values(), "HASPI", "HASQI"]
    groups = [("", 1), ("HASPI, default", 3), ("HASQI, default", 3), ("Calibrated", 2)]
    return Table(caption(results, "severity"), header, rows, groups)


def training_data(results: Results) -> Table:
    """A narrow noise pool against the wide one."""
    metrics = ["pesq", "haspi", "hasqi", f"{results.mos}_bak"]
    rows = [["any", *system_row(results, "clean", [("standard", metric) for metric in metrics], subset=True)]]
    for test, title in TITLES.items():
        columns = [(test, metric) for metric in metrics]
        rows.append([])
        for name in ("unprocessed", "narrow", "wide"):
            rows.append([title, *system_row(results, name, columns, subset=True)])
    header = ["Test", "", "PESQ", "HASPI", "HASQI", f"{results.mos.upper()} noise"]
    return Table(caption(results, "training_data"), header, rows)


def control(results: Results) -> Table:
    """The two ways to trade speech for quiet."""
    metrics = [f"{results.mos}_bak", f"{results.mos}_sig", "haspi"]

    def row(label: str, name: str, alias: str = "") -> list[str]:
        return [label, *(cell(results, "hard_-5", name, metric, alias=alias) for metric in metrics)]

    plain = [row(results.label(name), name) for name in ("clean", "unprocessed")]
    alphas = [row(f"alpha {a:g}", name, f"alpha_{a:g}") for name, a in results.record.alphas.items()]
    weights = [row(f"loss weight {w:,.0f}", name) for name, w in results.record.loss_weights.items()]
    header = ["", f"{results.mos.upper()} noise", f"{results.mos.upper()} signal", "HASPI"]
    return Table(caption(results, "control"), header, [*plain, [], *alphas, [], *weights])


def _cost_row(label: str, parameters: float, macs: float) -> list[str]:
    return [label, f"{parameters:,.0f}", f"{macs / 1e6:.{2 if macs < 15e6 else 1}f}", f"{2 * macs / 1e9:.3f}"]


def _device_cells(measured: DeviceCost) -> list[str]:
    kilobytes = [f"{size / 1e3:.1f}" for size in (measured.flash, measured.ram, measured.stack)]
    return [f"{measured.instructions_per_second / 1e6:,.1f}", f"{measured.worst_frame / 1e6:.2f}", *kilobytes]


def cost(results: Results) -> Table:
    """Our count by stage, the instructions that the exported C takes, and the baselines' quoted costs."""
    device = results.record.device
    rows = [_cost_row("Unprocessed", 0, 0)]
    for model, stages in (results.record.costs | dict([*results.record.ear_costs.items()][:1])).items():
        total = _cost_row(f"{results.label(model)}, counted", *total_cost(results, model))
        rows += [[], total + (_device_cells(device[model]) if model in device else [])]
        for option, words in (("--float", "in single precision"), ("--rate 16000", "at 16 kHz")):
            if measured := device.get(f"{model} {option}"):
                rows.append([f"the same, {words}", "", "", "", *_device_cells(measured)])
        rows += [_cost_row(f"· {stage}", *values) for stage, values in stages.items()]
    quoted = {"paper": "The paper's model"} | BASELINES
    rows += [
        [],
        *(_cost_row(f"{quoted[n]}†", c["parameters"], c["macs"]) for n, c in PUBLISHED["cost"].items()),
    ]
    header = ["", "Parameters", "M MAC/s", "GFLOP/s"]
    if device:
        header += ["M instructions/s", "Worst frame (M)", "Flash (kB)", "RAM (kB)", "Stack (kB)"]
    text = caption(results, "cost", all_causal=all(map(results.causal, results.record.costs)))
    return Table(text, header, rows, align="l" + "r" * (len(header) - 1))
