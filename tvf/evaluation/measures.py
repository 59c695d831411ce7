"""The functions that compute the columns of a score file.

A metric is a description. A *measure* is a metric made ready to run: a function, with the names of the
columns that it gives. One metric can make several measures, as HASPI does for each audiogram, and one measure
can serve two metrics.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pkgutil import resolve_name

import numpy as np

from tvf.errors import TvfError, require, suggestion
from tvf.evaluation import mos
from tvf.evaluation.metric_list import DEFAULT_RECOGNISER, METRICS, Metric
from tvf.evaluation.systems import model_file
from tvf.hearing.audiograms import load_audiogram
from tvf.hearing.protocols import PROTOCOLS, hearing_scores


@dataclass(frozen=True)
class Measure:
    """Columns that are computed together: `compute(clean, outputs)` gives their values for each output."""

    columns: tuple[str, ...]
    compute: Callable[[np.ndarray, list[np.ndarray]], list[dict[str, float]]]
    shared: bool = False  # cheaper for several outputs at once
    binaural: bool = False  # it takes audio of the shape (samples, 2)


@dataclass(frozen=True)
class Listeners:
    """Whom the hearing indices are computed for, and which machines transcribe."""

    audiograms: Sequence[str] = ("moderate",)  # standard names, or files
    protocols: Sequence[str] = PROTOCOLS
    ear: str | None = None
    listener: str | None = None
    recognisers: Sequence[str] = (DEFAULT_RECOGNISER,)  # names on the Hugging Face hub, or folders


def hearing_measures(listeners: Listeners) -> list[Measure]:
    """HASPI and HASQI, for each audiogram under each protocol."""
    loaded = (load_audiogram(source, listeners.ear, listeners.listener) for source in listeners.audiograms)
    return [
        Measure(
            (f"haspi_{label}_{protocol}", f"hasqi_{label}_{protocol}"),
            partial(hearing_scores, audiogram=levels, protocol=protocol),
            shared=True,
        )
        for label, levels in loaded
        for protocol in listeners.protocols
    ]


def hearing_measure(audiogram: str = "moderate", protocol: str = "default") -> Measure:
    """HASPI and HASQI for a standard audiogram or an audiogram file."""
    return hearing_measures(Listeners([audiogram], [protocol]))[0]


def mos_measure() -> Measure:
    """SIGMOS where its model file is present, else DNSMOS, each under its own name."""
    model = model_file("sigmos")
    name, estimate = ("sigmos", partial(mos.sigmos, model=model)) if model else ("dnsmos", mos.dnsmos)
    return Measure(
        tuple(f"{name}_{scale}" for scale in mos.SCALES), lambda clean, outputs: list(map(estimate, outputs))
    )


def opinion_measures(listeners: Listeners) -> list[Measure]:
    """The opinion scores, which are the same for every listener."""
    return [mos_measure()]


def _each(metric: Metric, clean: np.ndarray, outputs: list[np.ndarray]) -> list[dict[str, float]]:
    """Any other metric is one function of the clean speech and one output."""
    return [{metric.name: resolve_name(metric.function)(clean, output)} for output in outputs]


def measures_of(metrics: Iterable[Metric], listeners: Listeners | None = None) -> list[Measure]:
    """The measures that compute these metrics, each once."""
    found: list[Measure] = []
    for metric in {metric.option: metric for metric in metrics}.values():
        if metric.builder:
            found += resolve_name(metric.builder)(listeners or Listeners())
        else:
            found.append(Measure((metric.name,), partial(_each, metric)))
    return list({measure.columns: measure for measure in found}.values())


def chosen_measures(
    metrics: list[str],
    audiograms: list[str],
    protocols: list[str],
    ear: str | None = None,
    listener: str | None = None,
    *,
    recognisers: Sequence[str] = (),
) -> list[Measure]:
    """Measures by name. An empty list means the usual metrics, the moderate audiogram, or both protocols."""
    known = {metric.option: metric for metric in METRICS}
    for kind, names, allowed in (("metric", metrics, list(known)), ("protocol", protocols, PROTOCOLS)):
        for name in set(names) - set(allowed):
            raise TvfError(f"unknown {kind} '{name}'; {suggestion(name, allowed)}")
    chosen = [known[name] for name in metrics] or [metric for metric in METRICS if not metric.extra]
    for metric in (metric for metric in chosen if metric.extra):
        require(metric.extra)
    people = Listeners(audiograms or ["moderate"], protocols or PROTOCOLS, ear, listener)
    return measures_of(chosen, replace(people, recognisers=recognisers or people.recognisers))


PESQ, ESTOI, SI_SDR = chosen_measures(["pesq", "estoi", "si_sdr"], [], [])
