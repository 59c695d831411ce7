"""The functions that compute the columns of a score file.

A metric is a description. A *measure* is a metric made ready to run: a function, with the names of the
columns that it gives. One metric can make several measures, as HASPI does for each audiogram, and one measure
can serve two metrics.
"""

import errno
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numpy as np
from clarity.utils.audiogram import Audiogram

from tvf.data.download import model_file
from tvf.errors import TvfError, require, suggestion
from tvf.evaluation import mos
from tvf.evaluation.metrics import WIDEBAND, wideband
from tvf.evaluation.scores import DEFAULT_RECOGNISER, METRICS, Metric, Row, word_column
from tvf.files import file_digest, key_of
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


# Measures that score the left and the right channel, and the columns for the better ear. This is `tvf
# evaluate --binaural`. Each ear has measures of its own, so an ear that hears nothing does not cost the other
# ear its scores.

SIDES = ("left", "right")  # in the order of a stereo file's channels


def _on_channel(
    measure: Measure, channel: int, clean: np.ndarray, outputs: list[np.ndarray]
) -> list[dict[str, float]]:
    return measure.compute(clean[:, channel], [output[:, channel] for output in outputs])


def _hearing(
    audiogram: Audiogram, protocol: str, channel: int, clean: np.ndarray, outputs: list[np.ndarray]
) -> list[dict[str, float]]:
    """The calibrated protocol sets the level of the speech. Setting it for each ear alone would undo the head's
    shadow, so both ears get one gain, which brings their mean power to 65 dB SPL.
    """
    heard, speech_rms = (
        [output[:, channel] for output in outputs],
        np.sqrt(np.mean(np.square(clean, dtype=float))),
    )
    try:
        return hearing_scores(clean[:, channel], heard, audiogram, protocol, float(speech_rms))
    except TvfError as error:
        raise TvfError(f"{SIDES[channel]} ear: {error}") from error


def _hearing_measures(source: str, protocols: Iterable[str], listener: str | None) -> list[Measure]:
    labels, audiograms = zip(*(load_audiogram(source, side, listener) for side in SIDES))
    label = labels[0] if labels[0] == labels[1] else f"custom{key_of(labels)[:6]}"
    return [
        Measure(
            (f"haspi_{label}_{protocol}_{side}", f"hasqi_{label}_{protocol}_{side}"),
            partial(_hearing, audiograms[channel], protocol, channel),
            binaural=True,
        )
        for protocol in protocols
        for channel, side in enumerate(SIDES)
    ]


def binaural_measures(
    metrics: list[str],
    audiograms: list[str],
    protocols: list[str],
    listener: str | None = None,
    *,
    recognisers: Sequence[str] = (),
) -> list[Measure]:
    """As `chosen_measures`, for each ear. An audiogram that names no ear serves for both."""
    plain, found = chosen_measures(metrics, [], protocols, recognisers=recognisers), list[Measure]()
    others = [measure for measure in plain if not measure.columns[0].startswith("haspi_")]
    for source in (audiograms or ["moderate"]) if others != plain else []:
        found += _hearing_measures(source, protocols or PROTOCOLS, listener)
    for measure in others:
        for channel, side in enumerate(SIDES):
            columns = tuple(f"{column}_{side}" for column in measure.columns)
            found.append(Measure(columns, partial(_on_channel, measure, channel), binaural=True))
    return list({measure.columns: measure for measure in found}.values())


def better_columns(columns: Iterable[str]) -> list[str]:
    """The better-ear column of each hearing index that these columns give for both ears.

    As in pyclarity, the better ear is the higher of the two scores. It is chosen for each file and each
    index.
    """
    indices = (column for column in columns if column.startswith(("haspi_", "hasqi_")))
    return [f"{column.removesuffix('_left')}_better" for column in indices if column.endswith("_left")]


def add_better_ear(row: Row, columns: Iterable[str]) -> None:
    """Give a row its better-ear scores. If one ear has no score, the better ear has none, for the same reason."""
    for better in better_columns(columns):
        ears = [better.removesuffix("better") + side for side in SIDES]
        if reasons := [row.problems[ear] for ear in ears if ear not in row.values]:
            row.problems[better] = reasons[0]
        else:
            row.values[better] = max(row.values[ear] for ear in ears)


# How many words a speech recogniser hears differently in a denoiser's output than in the clean speech.
# Denoising can harm a transcript even when it improves the sound, because a recogniser has learnt to cope
# with noise and not with a denoiser's distortions. A word error rate shows that. It is also our one measure
# of intelligibility that no training loss resembles. The usual word error rate compares a transcript with
# what was really said. Ours compares it with the recogniser's own transcript of the clean file, so any folder
# of pairs can be scored, and clean speech always scores 0. That is why it is called `wer_vs_clean`. Lower is
# better.


@cache
def recogniser(name: str) -> Any:
    """A `transformers` pipeline from 16 kHz audio to text.

    A recogniser is a name on the Hugging Face hub, or a folder that holds a copy. Only safetensors weights
    are loaded, and no code that comes with them is run. If loading fails, we raise an `OSError`, which stops
    the scoring; a `TvfError` would be stored as a fault of each file.
    """
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    try:
        return transformers.pipeline(
            "automatic-speech-recognition", name, device="cpu", model_kwargs={"use_safetensors": True}
        )
    except (OSError, ValueError) as error:
        cause = f"cannot be loaded as a recogniser, from here or the Hugging Face hub ({str(error).splitlines()[0]})"
        raise OSError(errno.ENOENT, cause, name) from error


# Whisper writes its text one token at a time, and on noise it can repeat itself without end. So we take its
# likeliest token at each step, tell it that the speech is English, and stop it after more tokens than anyone
# could speak. It hears 30 seconds at most, which is as long as a piece of a long file can be.
TOKENS_PER_SECOND = 10


def transcript(audio: np.ndarray, name: str) -> str:
    """The words that a recogniser hears in 48 kHz audio, in lower case and without punctuation."""
    listen, sound, options = recogniser(name), wideband(audio).astype(np.float32), dict[str, Any]()
    if listen.model.config.is_encoder_decoder:
        options = {"num_beams": 1, "max_new_tokens": 8 + TOKENS_PER_SECOND * len(sound) // WIDEBAND}
        options |= (
            {"language": "en"} if getattr(listen.model.generation_config, "is_multilingual", False) else {}
        )
    with warnings.catch_warnings(action="ignore"):
        text = listen(sound, **options)["text"]
    return " ".join(re.findall(r"\w+(?:'\w+)*", text.lower().replace("’", "'")))


def error_rate(reference: str, heard: str) -> float:
    """The wrong words of `heard`, as a percentage of those of `reference`.

    A word is wrong if it is changed, missing or added. Added words could take the rate of one file far past
    100%, and that file would then decide the mean, so each file counts for 100% at most.
    """
    import jiwer

    if not reference:
        raise TvfError("the recogniser hears no words in the clean speech")
    return 100 * min(jiwer.wer(reference, heard), 1)


def _scores(name: str, clean: np.ndarray, outputs: list[np.ndarray]) -> list[dict[str, float]]:
    """A score's column is named after its recogniser. For a folder, the name also has a digest of the weights,
    so that a stored score is never taken for that of other weights.
    """
    reference = transcript(clean, name)
    return [{"wer_vs_clean": error_rate(reference, transcript(output, name))} for output in outputs]


def _label(name: str) -> str:
    weights = sorted(Path(name).glob("*.safetensors")) if Path(name).is_dir() else []
    return f"{Path(name).resolve().name}-{key_of([*map(file_digest, weights)])[:6]}" if weights else name


def word_measures(listeners: Listeners) -> list[Measure]:
    """The word error rate of each recogniser."""
    return [
        Measure((word_column(_label(name)),), partial(_scores, name), shared=True)
        for name in listeners.recognisers
    ]
