"""Measures: metrics made ready to run, each a function with the names of the columns that it gives."""

import errno
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numpy as np
from clarity.utils.audiogram import Audiogram

from tvf.data.download import model_file
from tvf.data.pools import rms
from tvf.errors import TvfError, naming, require, suggestion
from tvf.evaluation import mos
from tvf.evaluation.metrics import WIDEBAND, wideband
from tvf.evaluation.scores import DEFAULT_RECOGNISER, METRICS, Metric, word_column
from tvf.files import file_digest, key_of
from tvf.hearing.audiograms import load_audiogram
from tvf.hearing.protocols import PROTOCOLS, hearing_scores

SIDES = ("left", "right")  # in the order of a stereo file's channels
TOKENS_PER_SECOND = 10  # more than anyone speaks; on noise, Whisper can repeat itself without end
Scores = list[dict[str, float]]  # for each output


@dataclass(frozen=True)
class Measure:
    """Columns that are computed together: `compute(clean, outputs)` gives their values for each output."""

    columns: tuple[str, ...]
    compute: Callable[[np.ndarray, list[np.ndarray]], Scores]
    shared: bool = False  # cheaper for several outputs at once
    ear: int | None = None  # the channel that it scores; it is then given (samples, 2), and not mono


@dataclass(frozen=True)
class Listeners:
    """Whom the hearing indices are computed for, and which machines transcribe."""

    audiograms: Sequence[str] = ("moderate",)  # standard names, or files
    protocols: Sequence[str] = ("calibrated",)
    ear: str | None = None
    listener: str | None = None
    recognisers: Sequence[str] = (DEFAULT_RECOGNISER,)  # names on the Hugging Face hub, or folders
    binaural: bool = False  # each ear gets columns of its own


def columns_of(measures: Iterable[Measure]) -> list[str]:
    """The columns of all these measures."""
    return [column for measure in measures for column in measure.columns]


def _one_ear(
    audiogram: Audiogram,
    protocol: str,
    ear: int,
    clean: np.ndarray,
    outputs: list[np.ndarray],
    hasqi: bool = True,
) -> Scores:
    """Both ears get one gain, since setting each one's level alone would undo the head's shadow."""
    level = float(np.sqrt(np.mean(np.square(clean, dtype=float))))
    with naming(f"{SIDES[ear]} ear"):
        heard = [output[:, ear] for output in outputs]
        return hearing_scores(clean[:, ear], heard, audiogram, protocol, level, hasqi)


def _audiograms(
    source: str, sides: Sequence[str | None], listeners: Listeners
) -> tuple[str, Sequence[Audiogram]]:
    """A label for the columns, and the audiogram of each side."""
    labels, audiograms = zip(*(load_audiogram(source, side, listeners.listener) for side in sides))
    return labels[0] if len(set(labels)) == 1 else f"custom{key_of(labels)[:6]}", audiograms


def hearing_measures(listeners: Listeners) -> list[Measure]:
    """HASPI and HASQI, for each audiogram under each protocol."""
    found = []
    sides = SIDES if listeners.binaural else [listeners.ear]
    for source, protocol in product(listeners.audiograms, listeners.protocols):
        label, audiograms = _audiograms(source, sides, listeners)
        columns = (f"haspi_{label}_{protocol}", f"hasqi_{label}_{protocol}")
        if listeners.binaural:
            found += [_for_ear(ear, columns, partial(_one_ear, audiograms[ear], protocol)) for ear in (0, 1)]
        else:
            compute = partial(hearing_scores, audiogram=audiograms[0], protocol=protocol)
            found.append(Measure(columns, compute, shared=True))
    return found


def _better_ear(audiograms: Sequence[Audiogram], clean: np.ndarray, outputs: list[np.ndarray]) -> Scores:
    ears = [_one_ear(audiograms[ear], "calibrated", ear, clean, outputs, hasqi=False) for ear in (0, 1)]
    return [{"haspi": max(left["haspi"], right["haspi"])} for left, right in zip(*ears)]


def better_ear_measures(listeners: Listeners) -> list[Measure]:
    """The calibrated HASPI of whichever ear has the higher one, for each audiogram."""
    found = []
    for source in listeners.audiograms:
        label, audiograms = _audiograms(source, SIDES, listeners)
        found.append(Measure((f"better_ear_{label}",), partial(_better_ear, audiograms), shared=True, ear=0))
    return found


def hearing_measure(audiogram: str, protocol: str) -> Measure:
    """HASPI and HASQI for a standard audiogram or an audiogram file."""
    return hearing_measures(Listeners([audiogram], [protocol]))[0]


def _at_level(level_db: float, clean: np.ndarray, outputs: list[np.ndarray]) -> Scores:
    gain = 10 ** ((level_db - 65) / 20) / rms(clean)  # to the ear model, an RMS of 1 is 65 dB SPL
    audiogram = load_audiogram("moderate")[1]
    return hearing_scores(
        gain * clean, [gain * output for output in outputs], audiogram, "default", hasqi=False
    )


def level_measure(level_db: float) -> Measure:
    """HASPI for a moderate loss and no hearing aid, with the speech at this sound pressure level."""
    return Measure((f"haspi_{level_db:g}spl_default",), partial(_at_level, level_db), shared=True)


def mos_measure() -> Measure:
    """SIGMOS where its model file is present, else DNSMOS, each under its own name."""
    model = model_file("sigmos")
    name, estimate = ("sigmos", partial(mos.sigmos, model=model)) if model else ("dnsmos", mos.dnsmos)
    return Measure(tuple(f"{name}_{scale}" for scale in mos.SCALES), lambda _, heard: [*map(estimate, heard)])


def opinion_measures(listeners: Listeners) -> list[Measure]:
    """The opinion scores, which are the same for every listener."""
    return [mos_measure()]


@cache
def recogniser(name: str) -> Any:
    """A `transformers` pipeline. It loads only safetensors weights, and runs no code that comes with them."""
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    try:
        options = {"use_safetensors": True}
        return transformers.pipeline("automatic-speech-recognition", name, device="cpu", model_kwargs=options)
    except (OSError, ValueError) as error:  # a TvfError would be stored as a fault of each file
        cause = f"from here or the Hugging Face hub ({str(error).splitlines()[0]})"
        raise OSError(errno.ENOENT, f"cannot be loaded as a recogniser, {cause}", name) from error


def transcript(audio: np.ndarray, name: str) -> str:
    """The words that a recogniser hears in 48 kHz audio, in lower case and without punctuation."""
    listen = recogniser(name)
    sound = wideband(audio).astype(np.float32)
    options: dict[str, int | str] = {}
    if listen.model.config.is_encoder_decoder:
        options = {"num_beams": 1, "max_new_tokens": 8 + TOKENS_PER_SECOND * len(sound) // WIDEBAND}
        if getattr(listen.model.generation_config, "is_multilingual", False):
            options["language"] = "en"
    with warnings.catch_warnings(action="ignore"):
        text = listen(sound, **options)["text"]
    return " ".join(re.findall(r"\w+(?:'\w+)*", text.lower().replace("’", "'")))


def error_rate(reference: str, heard: str) -> float:
    """The wrong words, in percent. It stops at 100, or one file's added words could decide the mean."""
    import jiwer

    if not reference:
        raise TvfError("the recogniser hears no words in the clean speech")
    return 100 * min(jiwer.wer(reference, heard), 1)


def _word_errors(name: str, clean: np.ndarray, outputs: list[np.ndarray]) -> Scores:
    reference = transcript(clean, name)
    return [{"wer_vs_clean": error_rate(reference, transcript(output, name))} for output in outputs]


def word_measures(listeners: Listeners) -> list[Measure]:
    """The word error rate of each recogniser. A folder's column has a digest of its weights."""
    found = []
    for name in listeners.recognisers:
        digests = [file_digest(path) for path in sorted(Path(name).glob("*.safetensors"))]
        label = f"{Path(name).resolve().name}-{key_of(digests)[:6]}" if digests else name
        found.append(Measure((word_column(label),), partial(_word_errors, name), shared=True))
    return found


def level_db(clean: np.ndarray, output: np.ndarray) -> float:
    """The output's level over the reference's. It shows how much is lost of a sound that should be kept."""
    return float(20 * np.log10(rms(output) / rms(clean)))


def _each(metric: Metric, clean: np.ndarray, outputs: list[np.ndarray]) -> Scores:
    return [{metric.name: resolve_name(metric.function)(clean, output)} for output in outputs]


def _on_channel(measure: Measure, ear: int, clean: np.ndarray, outputs: list[np.ndarray]) -> Scores:
    return measure.compute(clean[:, ear], [output[:, ear] for output in outputs])


def _for_ear(ear: int, columns: Iterable[str], compute: Callable[..., Scores]) -> Measure:
    return Measure(tuple(f"{column}_{SIDES[ear]}" for column in columns), partial(compute, ear), ear=ear)


def measures_of(metrics: Iterable[Metric], listeners: Listeners | None = None) -> list[Measure]:
    """The measures that compute these metrics, each once."""
    listeners = listeners or Listeners()
    found: list[Measure] = []
    for metric in {metric.option: metric for metric in metrics}.values():
        plain = [Measure((metric.name,), partial(_each, metric))]
        for measure in resolve_name(metric.builder)(listeners) if metric.builder else plain:
            if listeners.binaural and measure.ear is None:
                found += [_for_ear(ear, measure.columns, partial(_on_channel, measure)) for ear in (0, 1)]
            else:
                found.append(measure)
    return list({measure.columns: measure for measure in found}.values())


def chosen_measures(
    metrics: Sequence[str], audiograms: Sequence[str] = (), protocols: Sequence[str] = (), **others: Any
) -> list[Measure]:
    """Measures by name, for the fields of `Listeners`. Whatever is empty gets its default."""
    known = {metric.option: metric for metric in METRICS}
    for kind, names, allowed in (("metric", metrics, list(known)), ("protocol", protocols, PROTOCOLS)):
        if unknown := [name for name in names if name not in allowed]:
            raise TvfError(f"unknown {kind} '{unknown[0]}'; {suggestion(unknown[0], allowed)}")
    chosen = [known[name] for name in metrics] or [metric for metric in METRICS if metric.usual]
    for extra in {metric.extra for metric in chosen} - {""}:
        require(extra)
    given = {"audiograms": audiograms, "protocols": protocols, **others}
    return measures_of(chosen, Listeners(**{field: value for field, value in given.items() if value}))


PESQ, SI_SDR = chosen_measures(["pesq", "si_sdr"])
