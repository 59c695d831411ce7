"""The paper's five tables and its sweeps, with our values beside the published ones."""

from tvf.data.remixes import READINGS
from tvf.device.cortex import DeviceCost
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
from tvf.study.results import PUBLISHED, Results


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
