"""One table that keeps every released import path working.

Students and researchers hold notebooks that import from modules which have since moved. Those imports keep
working through the table below. Our own code never uses it.
"""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

# The first part gives the new path of each module that moved as a whole. The packages `io` and `pipeline` no
# longer exist, apart from these entries.
MODULES = {
    "control": "runtime.alpha",
    "course.sealed": "course.hidden_checks",
    "evaluation.alignment": "hearing.channel_lags",
    "evaluation.comparison": "hearing.comparison",
    "evaluation.ear": "hearing.ear",
    "evaluation.hearing": "hearing.protocols",
    "evaluation.indices": "hearing.indices",
    "evaluation.scores": "evaluation.score_files",
    "evaluation.winograd": "kernels.winograd",
    "filters.biquad_kernel": "kernels.biquad",
    "filters.calls": "kernels.compiling",
    "filters.elementary": "kernels.elementary",
    "filters.lanes": "kernels.lanes",
    "filters.simd": "kernels.simd",
    "filters.skewed": "kernels.skewed",
    "filters.svf_kernel": "kernels.svf",
    "filters.transposing": "kernels.transposing",
    "io.audio": "media.reading",
    "io.audiograms": "hearing.audiograms",
    "io.chunks": "media.chunks",
    "io.decoding": "media.decoding",
    "io.encoders": "media.encoders",
    "io.encoding": "media.writing",
    "io.extras": "media.metadata",
    "io.formats": "media.formats",
    "io.framing": "media.framing",
    "io.layouts": "hearing.audiogram_tables",
    "io.modules": "models.loading",
    "io.muxing": "media.muxing",
    "io.notation": "hearing.audiogram_notation",
    "io.ogg": "media.ogg",
    "io.pipes": "media.pipes",
    "io.recording": "media.recording",
    "io.seal": "media.own_output",
    "io.sndfile": "media.sndfile",
    "io.speakers": "media.loudspeakers",
    "io.tags": "media.tags",
    "io.text": "text",
    "io.weights": "models.weights",
}

MODULES |= {
    "pipeline.ablation": "report.ablation",
    "pipeline.checks": "report.baseline_agreement",
    "pipeline.claims": "report.claims",
    "pipeline.estimates": "report.estimates",
    "pipeline.experiments": "study.experiments",
    "pipeline.figures": "report.model_figures",
    "pipeline.fits": "study.fits",
    "pipeline.further": "report.added_tables",
    "pipeline.material": "study.datasets",
    "pipeline.prepare": "study.prepare",
    "pipeline.prose": "report.prose",
    "pipeline.record": "study.collecting",
    "pipeline.report": "report.typesetting",
    "pipeline.results": "study.results",
    "pipeline.runner": "reproduce.runner",
    "pipeline.runs": "study.runs",
    "pipeline.settings": "study.settings",
    "pipeline.stages": "reproduce.stages",
    "pipeline.study_figures": "report.result_figures",
    "pipeline.tables": "report.paper_tables",
    "pipeline.verdicts": "report.decision_rules",
    "pipeline.verification": "study.verification",
    "runtime.c_parts": "device.c_parts",
    "runtime.export_c": "device.export_c",
    "runtime.jobs": "media.jobs",
    "runtime.lines": "runtime.buffering",
    "runtime.recordings": "runtime.denoise_file",
    "training.objective": "training.plus_loss",
}

# The second part lists the names that left a module, under that module's present path, each with its new
# home. A colon introduces a new name.
NAMES = {
    "data.corpora": {"folder_clips": "data.folders", "paired_files": "data.folders"},
    "hearing.ear": {"MAX_LAG": "hearing.channel_lags", "delays": "hearing.channel_lags"},
    "evaluation.folders": {"chosen_measures": "evaluation.measures"},
    "evaluation.scoring": {
        "Measure": "evaluation.measures",
        "PESQ": "evaluation.measures",
        "ESTOI": "evaluation.measures",
        "SI_SDR": "evaluation.measures",
        "mos_measure": "evaluation.measures",
        "hearing_measure": "evaluation.measures",
    },
    "evaluation.systems": {"BASELINES": "evaluation.baseline_list"},
    "kernels.biquad": {"BIQUADS": "kernels.lanes"},
    "kernels.svf": {"svf_kernel": "kernels.lanes"},
    "kernels.simd": {"compiled": "kernels.compiling"},
    "report.added_tables": {"PROTOCOL": "report.table:CALIBRATED"},
    "report.baseline_agreement": {
        "COUNT_TOLERANCE": "report.counts",
        "Count": "report.counts",
        "counts": "report.counts",
        "counts_table": "report.counts",
    },
    "report.claims": {
        "TOLERANCE": "report.baseline_agreement",
        "COUNT_TOLERANCE": "report.counts",
        "GAP": "report.decision_rules",
        **dict.fromkeys(("RESAMPLES", "Estimate", "interval"), "evaluation.intervals"),
    },
    "report.estimates": dict.fromkeys(("RESAMPLES", "Estimate", "interval"), "evaluation.intervals"),
    "report.model_figures": {
        "alpha": "report.result_figures",
        "quality_and_cost": "report.result_figures",
        "write_figures": "report.contents",
    },
    "report.result_figures": {"curves": "report.model_figures", "showcase": "report.model_figures"},
    "report.paper_tables": {
        "LAGGING": "report.table",
        "latex": "report.table",
        "robustness": "report.added_tables",
    },
    "runtime.layers": {
        "WIDE": "runtime.spectrum",
        "fft_tables": "runtime.spectrum",
        "power_spectrum": "runtime.spectrum",
    },
    "runtime.stream": {"NO_TRACE": "runtime.buffering"},
    "study.results": {"FORMAT": "study.run_record"},
    "study.collecting": {"stories": "study.collecting:trainings"},
}


class _Alias:
    """Loads an old path as the module that took its place, or as an empty package if it has none.

    Python asks each *finder* in `sys.meta_path` where a module is. Ours answers only for the paths in the
    table. An old path gets the very same module object as the new one, so classes, pickles and patches agree
    between the two.
    """

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if new := MODULES.get(module.__name__.removeprefix("tvf.")):
            sys.modules[module.__name__] = import_module(f"tvf.{new}")


def _moved_name(module: str, name: str) -> Any:
    """A module that has lost names gets a `__getattr__`, which Python calls for any name that the module lacks."""
    if name not in (homes := NAMES[module.removeprefix("tvf.")]):
        raise AttributeError(f"module '{module}' has no attribute '{name}'")
    home, _, renamed = homes[name].partition(":")
    return getattr(import_module(f"tvf.{home}"), renamed or name)


class _WithMovedNames(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        vars(module)["__getattr__"] = partial(_moved_name, module.__name__)


class OldPaths:
    """The finder, which `import tvf` installs."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        package, _, inner = name.partition(".")
        if package != "tvf":
            return None
        if inner in MODULES or inner in ("io", "pipeline"):
            loader: Any = _Alias()
            return ModuleSpec(name, loader, is_package=inner not in MODULES)
        spec = PathFinder.find_spec(name, path) if inner in NAMES else None
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _WithMovedNames(name, spec.loader.path)
        return spec
