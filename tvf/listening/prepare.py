"""From systems and clips to a folder that webMUSHRA can serve.

This is `tvf listen prepare`. It chooses the clips, makes their stimuli, and writes those with the
configuration and the key.
"""

import hashlib
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import msgspec
import numpy as np
import pyloudnorm
import soundfile
import soxr
import yaml
from clarity.utils.audiogram import Audiogram
from scipy import signal
from tqdm import tqdm

from tvf.data.pools import rms
from tvf.data.testsets import SLACK, Item
from tvf.errors import PathError, TvfError, naming
from tvf.evaluation.alignment import find_delay
from tvf.evaluation.measures import SIDES, Measure, chosen_measures
from tvf.evaluation.metrics import check_pair
from tvf.evaluation.scoring import System
from tvf.files import key_of, read_text, scratch, write_text
from tvf.filters.bands import SAMPLE_RATE
from tvf.hearing.audiograms import load_audiogram
from tvf.hearing.protocols import AUDIOMETRIC_HZ, amplified, hearing_scores
from tvf.media.reading import read_mono
from tvf.study.comparing import Denoiser, items_of, systems_of

# Which system made each stimulus, and what our metrics say of it. Listeners and their browsers see only
# codes. The key turns the codes back into systems, and it is all that the analysis needs besides the ratings.

FORMAT = 1
REFERENCE, ANCHOR = "reference", "anchor"  # webMUSHRA gives the hidden reference the first of these names


@dataclass(frozen=True)
class Stimulus:
    """One version of a clip."""

    system: str
    file: str  # relative to webMUSHRA's folder
    delay_ms: float  # that was removed
    scores: dict[str, float]  # by metric, before loudness was matched; none for the reference and the anchor


@dataclass(frozen=True)
class Trial:
    """One page of the test: every version of one clip, by the code that the results call it."""

    clip: str
    stimuli: dict[str, Stimulus]


@dataclass(frozen=True)
class Key:
    """One prepared test."""

    test_id: str
    seed: int
    systems: list[str]  # the reference and the anchor among them
    training: Trial
    trials: dict[str, Trial]  # by the name that the results call it
    amplified: bool  # by NAL-R
    attenuation_db: float  # of every stimulus, to keep the peak limit
    format: int = FORMAT


def write_key(key: Key, path: Path) -> None:
    """Write a key as JSON."""
    write_text(path, msgspec.json.format(msgspec.json.encode(key), indent=1).decode() + "\n")


def read_key(path: Path) -> Key:
    """The key in a file, or in a folder that `tvf listen prepare` wrote."""
    path = path / "key.json" if path.is_dir() else path
    try:
        stored = msgspec.json.decode(read_text(path), type=dict)
        if isinstance(version := stored.get("format"), int) and version > FORMAT:
            raise PathError(path, f"format {version} is newer than this tvf reads ({FORMAT}); upgrade tvf")
        return msgspec.convert(stored, Key)
    except msgspec.DecodeError as error:
        raise PathError(path, f"damaged, or not the key of a listening test ({error})") from error


# Versions of a clip that differ in nothing but what the denoisers did. Listeners switch between versions
# while they play. A jump in time, or a difference in loudness, would be heard at once and rated in place of
# the denoising.

LONGEST_S = 10  # webMUSHRA refuses more than 12
LOUDNESS_LUFS = -23.0  # of the two channels together
PEAK_DBTP = -1.0
FADE = SAMPLE_RATE // 100


def anchor(clean: np.ndarray) -> np.ndarray:
    """The clean speech, flat to 3.5 kHz and about 60 dB down from 4 kHz.

    The anchor is a version that everyone should find poor, so that the scale means the same from test to
    test. MUSHRA's is the reference through a low-pass filter at 3.5 kHz. Ours is a linear-phase filter, with
    its delay removed.
    """
    taps = signal.firwin(351, 3_750, width=500, fs=SAMPLE_RATE)
    return signal.oaconvolve(clean, taps, "same")


@dataclass(frozen=True, eq=False)
class Version:
    """A clip as one system leaves it: mono, at 48 kHz, and in time with the reference.

    Each output's delay is found and removed. A late output may have lost its end, so all versions are cut to
    the time that every one of them covers.
    """

    audio: np.ndarray
    delay: int = 0  # the samples by which it was late


def _delayed_output(system: System, item: Item, clean: np.ndarray, noisy: np.ndarray) -> Version:
    if system.outputs is None:
        output = system.output(item, clean, noisy)
    else:  # read whole, since its length may include a delay
        output = read_mono(system.outputs[item.snr_db, item.name])
    heard = min(len(clean), len(output), LONGEST_S * SAMPLE_RATE)
    check_pair(clean[:heard], output[:heard])
    if (delay := find_delay(clean[:heard], output[: 2 * LONGEST_S * SAMPLE_RATE])) is None:
        warnings.warn(
            f"{item.name} from {system.name}: its delay cannot be found, so it is left as it is", stacklevel=2
        )
    if abs(len(output) - len(clean)) > abs(delay or 0) + SLACK:
        raise TvfError(
            f"the lengths differ: {len(clean) / SAMPLE_RATE:.2f} s and {len(output) / SAMPLE_RATE:.2f} s"
        )
    return Version(output, delay or 0)


def versions_of(item: Item, systems: Sequence[System]) -> dict[str, Version]:
    """The reference, each system's output and the anchor, all of one length."""
    clean, noisy = item.read()
    found = {REFERENCE: Version(clean)}
    for system in systems:
        with naming(f"{item.name} from {system.name}"):
            found[system.name] = _delayed_output(system, item, clean, noisy)
    found[ANCHOR] = Version(anchor(clean))
    start = max(-version.delay for version in found.values())
    stop = min(len(version.audio) - version.delay for version in found.values())
    if stop - start > LONGEST_S * SAMPLE_RATE:
        warnings.warn(f"clips of over {LONGEST_S} s are cut to their first {LONGEST_S} s", stacklevel=2)
        stop = start + LONGEST_S * SAMPLE_RATE
    for name, version in found.items():
        found[name] = Version(
            version.audio[start + version.delay : stop + version.delay].astype(np.float32), version.delay
        )
        with naming(f"{item.name} from {name}"):
            check_pair(found[REFERENCE].audio, found[name].audio)
    return found


def loudness_lufs(stereo: np.ndarray) -> float:
    """The integrated loudness of (samples, 2) at 48 kHz.

    pyloudnorm measures loudness as ITU-R BS.1770 defines it. The loudness is matched before any hearing-aid
    gain, so that the gain is the same for every stimulus. Every stimulus has two channels, so that each ear
    can have its own gain.
    """
    return float(pyloudnorm.Meter(SAMPLE_RATE).integrated_loudness(stereo))


def presented(audio: np.ndarray, ears: Sequence[Audiogram] = ()) -> np.ndarray:
    """Mono audio as (samples, 2) at the set loudness, then through the NAL-R gain of the left and the right ear."""
    ramp = np.minimum(np.arange(len(audio)) / FADE, 1)
    level = audio * ramp * ramp[::-1] / rms(audio)  # far above the meter's absolute gate
    level = level * 10 ** ((LOUDNESS_LUFS - loudness_lufs(np.column_stack([level, level]))) / 20)
    channels = [level, level]
    for channel, audiogram in enumerate(ears):
        longer = amplified(level, audiogram.resample(AUDIOMETRIC_HZ))
        channels[channel] = longer[(len(longer) - len(level)) // 2 :][: len(level)]
    return np.column_stack(channels)


def true_peak_db(stereo: np.ndarray) -> float:
    """The highest peak, on or between the samples, in dB relative to full scale.

    A browser resamples the stimuli to the sound card's rate, which can bring out peaks that lay between the
    samples. So the limit applies to the *true peak*, found at four times the rate.
    """
    between = soxr.resample(stereo, SAMPLE_RATE, 4 * SAMPLE_RATE)
    return float(20 * np.log10(max(np.abs(stereo).max(), np.abs(between).max())))


# The pages of the test, in webMUSHRA's YAML. The pages are a welcome, a volume control, a training trial, the
# trials in a random order, and a last page that sends the ratings. webMUSHRA adds the hidden reference to
# each trial, and shuffles the stimuli for each listener.

TRAINING = "training"
WELCOME = (
    "You will hear several versions of short recordings of speech, and rate each version against a clean "
    "reference. Please wear headphones in a quiet room. <b>Turn your volume down before you go on.</b> "
    "Stop at any time if a sound is uncomfortable."
)
VOLUME = (
    "This is the loudest sound in the test. Play it, and raise the volume slowly until it is comfortable. "
    "Then leave the volume as it is for the whole test."
)
TASK = (
    "Rate the overall quality of each version against the reference. Take into account both the background "
    "noise and any damage to the speech. One version is the reference itself, and should get 100."
)


def _trial_page(trial_id: str, trial: Trial, name: str, content: str) -> dict[str, Any]:
    files = {code: stimulus.file for code, stimulus in trial.stimuli.items()}
    return {
        "type": "mushra",
        "id": trial_id,
        "name": name,
        "content": content,
        "showWaveform": True,
        "enableLooping": True,
        "randomize": True,
        "showConditionNames": False,
        "createAnchor35": False,  # ours is among the stimuli, matched in loudness and amplified like the rest
        "createAnchor70": False,
        "reference": files.pop(REFERENCE),
        "stimuli": dict(sorted(files.items())),
    }


class _Indenting(yaml.SafeDumper):
    """webMUSHRA's YAML reader is an old one. It needs each list indented under its key, and a list within a list
    begun on a line of its own.
    """

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, indentless=False)


def configuration(key: Key, loudest: str) -> str:
    """The YAML of a test. `loudest` is the file that the volume page plays."""
    trials = [_trial_page(trial_id, trial, "Trial", TASK) for trial_id, trial in key.trials.items()]
    pages = [
        {"type": "generic", "id": "welcome", "name": "Welcome", "content": WELCOME},
        {
            "type": "volume",
            "id": "volume",
            "name": "Volume",
            "content": VOLUME,
            "stimulus": loudest,
            "defaultVolume": 0.2,
        },
        _trial_page(
            TRAINING, key.training, "Practice", f"This trial is for practice, and does not count. {TASK}"
        ),
        ["random", *trials],
        {
            "type": "finish",
            "name": "Thank you",
            "content": "Enter the code that the experimenter gave you, not your name, and send your ratings.",
            "popupContent": "You may now close this page.",
            "showResults": False,
            "writeResults": True,
            "questionnaire": [{"type": "text", "label": "Listener code", "name": "listener"}],
        },
    ]
    test = {
        "testname": "Listening test",
        "testId": key.test_id,
        "bufferSize": 2048,
        "stopOnErrors": True,
        "showButtonPreviousPage": True,
        "remoteService": "service/write.php",
        "pages": pages,
    }
    text = yaml.dump(test, Dumper=_Indenting, sort_keys=False, width=1_000)
    return text.replace("  - - random\n", "  -\n    - random\n")


TRIALS = 10
MOST_STIMULI = 12  # in one trial, counting the hidden reference
METRICS = ("pesq", "estoi", "si_sdr")
Versions = dict[str, Version]  # of one clip, by system


def _systems(denoisers: Mapping[str, Denoiser] | Sequence[Denoiser], items: list[Item]) -> list[System]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*remove the delay")  # here it is removed for the user
        systems = systems_of(denoisers, items)
    for name in {REFERENCE, ANCHOR} & {system.name for system in systems}:
        raise TvfError(f"'{name}' is the name of one of the test's own stimuli; write ./{name}, or rename it")
    if len(systems) + 2 > MOST_STIMULI:
        raise TvfError(
            f"a trial holds at most {MOST_STIMULI} stimuli, which leaves room for {MOST_STIMULI - 3} systems "
            "beside the reference, the anchor and the unprocessed input"
        )
    return systems


def _clips(items: list[Item], systems: list[System], trials: int | None, seed: int) -> list[Item]:
    """A seeded choice among the clips that every system has. The first is for training."""
    folders = [system.outputs for system in systems if system.outputs is not None]
    usable = [item for item in items if all((item.snr_db, item.name) in outputs for outputs in folders)]
    if trials is not None and trials < 1:
        raise TvfError(f"a test needs at least one trial, not {trials}")
    if len(usable) < (needed := (trials or 1) + 1):
        raise TvfError(
            f"the test needs {needed} clips, one of them for training, but every system has only {len(usable)}"
        )
    if len(usable) < len(items):
        warnings.warn(
            f"only {len(usable)} of {len(items)} clips have an output in every folder", stacklevel=3
        )
    return [
        usable[index]
        for index in np.random.default_rng(seed).permutation(len(usable))[: (trials or TRIALS) + 1]
    ]


def _better_ear(ears: Sequence[Audiogram]) -> Measure:
    """The metrics are computed now and kept in the key, so the analysis needs neither the corpus nor the models.
    With an audiogram they include the calibrated HASPI and HASQI of the better ear.
    """

    def compute(clean: np.ndarray, outputs: list[np.ndarray]) -> list[dict[str, float]]:
        left, right = (hearing_scores(clean, outputs, audiogram, "calibrated") for audiogram in ears)
        return [{index: max(one[index], other[index]) for index in one} for one, other in zip(left, right)]

    return Measure(("haspi", "hasqi"), compute)


def _scores(clip: str, versions: Versions, measures: list[Measure]) -> dict[str, dict[str, float]]:
    """The metrics of each system's version."""
    scores: dict[str, dict[str, float]] = {name: {} for name in versions if name not in (REFERENCE, ANCHOR)}
    for measure in measures:
        try:
            rows = measure.compute(versions[REFERENCE].audio, [versions[name].audio for name in scores])
        except TvfError as error:
            warnings.warn(f"{clip} has no {' or '.join(measure.columns)}: {error}", stacklevel=2)
            continue
        for own, row in zip(scores.values(), rows):
            own |= {
                column: round(float(x), 4)
                for column, x in zip(measure.columns, row.values())
                if np.isfinite(x)
            }
    return scores


def _test_id(clips: dict[str, Versions], ears: Sequence[Audiogram]) -> str:
    """The test's name is a digest of all that it plays, and each code is a digest of that name, the clip and the
    system. So a system has another code in every trial, and ratings cannot be read with the key of another
    test. A code starts with a letter, or a spreadsheet might take it for a number.
    """
    sounds = [
        (clip, name, hashlib.sha256(version.audio.tobytes()).hexdigest())
        for clip, versions in clips.items()
        for name, version in versions.items()
    ]
    return f"tvf-{key_of(sounds, [(ear.frequencies.tolist(), ear.levels.tolist()) for ear in ears])[:8]}"


def _trial(test_id: str, clip: str, versions: Versions, measures: list[Measure]) -> Trial:
    scores, stimuli = _scores(clip, versions, measures), {}
    for name, version in versions.items():
        code = f"s{key_of(test_id, clip, name)}"
        stimuli[REFERENCE if name == REFERENCE else code] = Stimulus(
            name,
            f"configs/{test_id}/{code}.wav",
            round(1000 * version.delay / SAMPLE_RATE, 3),
            scores.get(name, {}),
        )
    return Trial(clip, stimuli)


def _write(
    folder: Path, clips: dict[str, Versions], measures: list[Measure], ears: Sequence[Audiogram], seed: int
) -> Key:
    """If any stimulus would pass the peak limit, every stimulus of the test is turned down by the same amount. A
    limiter would distort some stimuli and not others.
    """
    test_id = _test_id(clips, ears)
    training, *trials = (
        _trial(test_id, clip, versions, measures)
        for clip, versions in tqdm(clips.items(), "scoring", unit="clip", leave=False, disable=None)
    )
    sounds = {
        stimulus.file: clips[trial.clip][stimulus.system].audio
        for trial in (training, *trials)
        for stimulus in trial.stimuli.values()
    }
    peak_db, loudness = -np.inf, {}
    for file, audio in tqdm(sounds.items(), "measuring", unit="file", leave=False, disable=None):
        stereo = presented(audio, ears)
        peak_db, loudness[file] = max(peak_db, true_peak_db(stereo)), round(loudness_lufs(stereo), 1)
    attenuation_db = float(np.ceil(10 * max(peak_db - PEAK_DBTP, 0)) / 10)
    (folder / "configs" / test_id).mkdir(parents=True)
    # In the order of the codes, so that the files' dates reveal nothing.
    for file in tqdm(sorted(sounds), "writing", unit="file", leave=False, disable=None):
        soundfile.write(
            folder / file, presented(sounds[file], ears) * 10 ** (-attenuation_db / 20), SAMPLE_RATE, "PCM_24"
        )
    named = {f"trial{number:02}": trial for number, trial in enumerate(trials, 1)}
    key = Key(test_id, seed, list(clips[training.clip]), training, named, bool(ears), attenuation_db)
    write_text(
        folder / "configs" / f"{test_id}.yaml", configuration(key, max(loudness, key=loudness.__getitem__))
    )
    write_key(key, folder / "key.json")
    return key


def prepare(
    systems: Mapping[str, Denoiser] | Sequence[Denoiser],
    out: Path,
    test: str | os.PathLike[str] = "dev",
    *,
    trials: int | None = None,
    seed: int = 0,
    metrics: Sequence[str] = METRICS,
    audiogram: str | None = None,
    ear: str | None = None,
    listener: str | None = None,
) -> Key:
    """Write a test into the new or empty folder `out`: `configs` for webMUSHRA, and `key.json`.

    `systems`, `test` and `metrics` are as for `tvf.compare`. `trials` is 10 by default, or as many as the clips
    allow. With an `audiogram`, each channel gets its ear's NAL-R gain, or both get that of `ear`.
    """
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise PathError(
            out, "is not a new or empty folder; a test is never overwritten, since its ratings need its key"
        )
    if (ear or listener) and not audiogram:
        raise TvfError("--ear and --listener choose within a file; name it with --audiogram")
    ears = [load_audiogram(audiogram, ear or side, listener)[1] for side in SIDES] if audiogram else []
    others = [metric for metric in metrics if not (ears and metric == "hearing")]
    measures = (chosen_measures(others, [], []) if others else []) + ([_better_ear(ears)] if ears else [])
    items = items_of(test)
    named = _systems(systems, items)
    chosen = _clips(items, named, trials, seed)
    with scratch(out.resolve()) as probe, TemporaryDirectory(prefix=".", dir=probe.parent) as temporary:
        clips = {
            item.name: versions_of(item, named)
            for item in tqdm(chosen, "denoising", unit="clip", leave=False, disable=None)
        }
        key = _write(Path(temporary), clips, measures, ears, seed)
        out.mkdir(exist_ok=True)
        for part in sorted(Path(temporary).iterdir()):
            part.rename(out / part.name)
    return key
