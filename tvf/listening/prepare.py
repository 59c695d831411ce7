"""From systems and clips to a folder that webMUSHRA can serve, and the key that decodes its results.

Listeners switch between the versions of a clip while it plays. They would hear a jump in time or in loudness
at once, and rate that in place of the denoising, so the versions are lined up and made equally loud.
"""

import hashlib
import math
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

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
from tvf.data.testsets import Item
from tvf.errors import PathError, TvfError, naming
from tvf.evaluation.alignment import Sound, line_up
from tvf.evaluation.measures import SIDES, Measure, chosen_measures
from tvf.evaluation.metrics import check_pair
from tvf.evaluation.scoring import System, score_sounds
from tvf.files import key_of, read_text, write_text
from tvf.filters.bands import SAMPLE_RATE
from tvf.hearing.audiograms import load_audiogram
from tvf.hearing.protocols import AUDIOMETRIC_HZ, amplified, hearing_scores
from tvf.project import ASSETS
from tvf.study.comparing import Denoiser, items_of, systems_of

FORMAT = 1
REFERENCE = "reference"  # webMUSHRA's name for the hidden reference
ANCHOR = "anchor"
TRAINING = "training"
TRIALS = 10
MOST_SYSTEMS = 9  # a trial holds 12 stimuli, with the reference, the anchor and the unprocessed input
LONGEST_S = 10  # webMUSHRA refuses more than 12
LOUDNESS_LUFS = -23.0  # of the two channels together
PEAK_DBTP = -1.0
FADE = SAMPLE_RATE // 100


class Stimulus(msgspec.Struct):
    system: str
    file: str  # relative to webMUSHRA's folder
    delay_ms: float  # that was removed
    scores: dict[str, float]  # by metric, before loudness was matched; none for the reference and the anchor


class Trial(msgspec.Struct):
    clip: str
    stimuli: dict[str, Stimulus]  # by the code that the results call it


class Key(msgspec.Struct):
    """Which system made each stimulus, and its metrics: all that the analysis needs besides the ratings."""

    test_id: str
    seed: int
    systems: list[str]  # the reference and the anchor among them
    training: Trial
    trials: dict[str, Trial]  # by the name that the results call it
    amplified: bool  # by NAL-R
    attenuation_db: float  # of every stimulus, since a limiter would distort only some
    format: int = FORMAT


def read_key(path: Path) -> Key:
    """The key in a file, or in a folder that `tvf listen prepare` wrote."""
    path = path / "key.json" if path.is_dir() else path
    try:
        stored = msgspec.json.decode(read_text(path), type=dict)
        if isinstance(version := stored.get("format"), int) and version > FORMAT:
            raise PathError(path, f"format {version} is newer than this tvf reads ({FORMAT}); upgrade tvf")
        return msgspec.convert(stored, Key)
    except (msgspec.DecodeError, RecursionError) as error:
        raise PathError(path, f"damaged, or not the key of a listening test ({error})") from error


def check_excerpts(key: Key) -> None:
    """Warn of fewer excerpts than ITU-R BS.1534 asks for: 5, or 1.5 for each system under test."""
    wanted = max(5, math.ceil(1.5 * len(set(key.systems) - {REFERENCE, ANCHOR})))
    if len(key.trials) < wanted:
        warnings.warn(
            f"too few excerpts: {len(key.trials)}, where ITU-R BS.1534 asks for {wanted}", stacklevel=2
        )


Versions = dict[str, tuple[np.ndarray, int]]  # of one clip: each system's audio, and the delay that it had


def anchor(clean: np.ndarray) -> np.ndarray:
    """MUSHRA's poor version: flat to 3.5 kHz and about 60 dB down from 4 kHz, with no delay."""
    return signal.oaconvolve(clean, signal.firwin(351, 3_750, width=500, fs=SAMPLE_RATE), "same")


def versions_of(item: Item, systems: Sequence[System]) -> Versions:
    """The reference, each system's output and the anchor, cut to the time that all of them cover."""
    clean = item.read()[0]
    found = {REFERENCE: (clean, 0)}
    for system in systems:
        with naming(place := f"{item.name} from {system.name}"):
            output = system.output(item)
            alignment = line_up(Sound(clean), output)
        if np.isnan(alignment.facts.get("delay_ms", 0)):
            warnings.warn(f"{place}: its delay cannot be found, so it is left as it is", stacklevel=2)
        if drift := alignment.facts.get("drift_ppm"):
            warnings.warn(f"{place}: its clock drifts by {drift:.0f} ppm, which is not removed", stacklevel=2)
        found[system.name] = output.mono(), alignment.delay
    found[ANCHOR] = anchor(clean), 0
    start = max(-delay for _, delay in found.values())
    stop = min(len(audio) - delay for audio, delay in found.values())
    if stop - start > LONGEST_S * SAMPLE_RATE:
        warnings.warn(f"clips of over {LONGEST_S} s are cut to their first {LONGEST_S} s", stacklevel=2)
        stop = start + LONGEST_S * SAMPLE_RATE
    for name, (audio, delay) in found.items():
        found[name] = audio[start + delay : stop + delay].astype(np.float32), delay
        with naming(f"{item.name} from {name}"):
            check_pair(found[REFERENCE][0], found[name][0])
    return found


def loudness_lufs(stereo: np.ndarray) -> float:
    return float(pyloudnorm.Meter(SAMPLE_RATE).integrated_loudness(stereo))


def presented(audio: np.ndarray, ears: Sequence[Audiogram] = ()) -> np.ndarray:
    """Mono audio as (samples, 2) at the set loudness, then through the NAL-R gain of the left and the right ear."""
    ramp = np.minimum(np.arange(len(audio)) / FADE, 1)
    level = audio * ramp * ramp[::-1] / rms(audio)  # far above the meter's absolute gate
    level = level * 10 ** ((LOUDNESS_LUFS - loudness_lufs(np.column_stack([level, level]))) / 20)
    channels = [amplified(level, ear.resample(AUDIOMETRIC_HZ)) for ear in ears] or [level, level]
    return np.column_stack(channels)[(len(channels[0]) - len(level)) // 2 :][: len(level)]


def true_peak_db(stereo: np.ndarray) -> float:
    """The highest peak on or between the samples, which a browser's resampling can bring out."""
    between = soxr.resample(stereo, SAMPLE_RATE, 4 * SAMPLE_RATE)
    return float(20 * np.log10(max(np.abs(stereo).max(), np.abs(between).max())))


class _Indenting(yaml.SafeDumper):
    """webMUSHRA's old YAML reader needs each list indented under its key."""

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, indentless=False)


def configuration(key: Key, loudest: str) -> str:
    """The YAML of a test. `loudest` is the file that the volume page plays."""
    test = yaml.safe_load(read_text(ASSETS / "webmushra.yaml"))
    welcome, volume, page, finish = test.pop("pages")
    trials = []
    for name, trial in {TRAINING: key.training, **key.trials}.items():
        files = {code: trial.stimuli[code].file for code in sorted(trial.stimuli)}
        trials.append(page | {"id": name, "reference": files.pop(REFERENCE), "stimuli": files})
    trials[0] |= {"name": "Practice", "content": f"This trial does not count. {page['content']}"}
    pages = [welcome, volume | {"stimulus": loudest}, trials[0], ["random", *trials[1:]], finish]
    test |= {"testId": key.test_id, "pages": pages}
    text = yaml.dump(test, Dumper=_Indenting, sort_keys=False, width=1_000)
    return text.replace("  - - random\n", "  -\n    - random\n")


def _clips(items: list[Item], systems: list[System], trials: int | None, seed: int) -> list[Item]:
    """A seeded choice among the clips that every system has. The first is for training."""
    folders = [system.outputs for system in systems if system.outputs is not None]
    usable = [item for item in items if all(item.name in outputs for outputs in folders)]
    if trials is not None and trials < 1:
        raise TvfError(f"a test needs at least one trial, not {trials}")
    if len(usable) < (needed := (trials or 1) + 1):
        raise TvfError(
            f"the test needs {needed} clips, one for training, but the systems share {len(usable)}"
        )
    if len(usable) < len(items):
        warnings.warn(
            f"only {len(usable)} of {len(items)} clips have an output in every folder", stacklevel=3
        )
    order = np.random.default_rng(seed).permutation(len(usable))
    return [usable[index] for index in order[: (trials or TRIALS) + 1]]


def _better_ear(ears: Sequence[Audiogram]) -> Measure:
    def compute(clean: np.ndarray, outputs: list[np.ndarray]) -> list[dict[str, float]]:
        left, right = (hearing_scores(clean, outputs, audiogram) for audiogram in ears)
        return [{index: max(one[index], other[index]) for index in one} for one, other in zip(left, right)]

    return Measure(("haspi", "hasqi"), compute, shared=True)


def _trial(test_id: str, clip: str, versions: Versions, measures: list[Measure]) -> Trial:
    outputs = {name: audio for name, (audio, _) in versions.items() if name not in (REFERENCE, ANCHOR)}
    scores: dict[str, dict[str, float]] = {REFERENCE: {}, ANCHOR: {}}
    for name, row in zip(outputs, score_sounds(versions[REFERENCE][0], list(outputs.values()), measures)):
        scores[name] = {column: round(float(value), 4) for column, value in row.values.items()}
        for column, reason in row.problems.items():
            warnings.warn(f"{clip} has no {column}: {reason}", stacklevel=2)
    stimuli = {}
    for name, (_, delay) in versions.items():
        code = f"s{key_of(test_id, clip, name)}"  # with a letter, or a spreadsheet might see a number
        stimulus = Stimulus(
            name, f"configs/{test_id}/{code}.wav", round(1e3 * delay / SAMPLE_RATE, 3), scores[name]
        )
        stimuli[REFERENCE if name == REFERENCE else code] = stimulus
    return Trial(clip, stimuli)


def _write(
    folder: Path, clips: dict[str, Versions], measures: list[Measure], ears: Sequence[Audiogram], seed: int
) -> Key:
    """The test's name is a digest of all that it plays, so ratings cannot be read with another test's key."""
    played = [
        (clip, name, hashlib.sha256(audio.tobytes()).hexdigest())
        for clip, versions in clips.items()
        for name, (audio, _) in versions.items()
    ]
    test_id = f"tvf-{key_of(played, [(ear.frequencies.tolist(), ear.levels.tolist()) for ear in ears])[:8]}"
    scored = tqdm(clips, "scoring", unit="clip", leave=False, disable=None)
    trials = [_trial(test_id, clip, clips[clip], measures) for clip in scored]
    sounds = {
        one.file: clips[trial.clip][one.system][0] for trial in trials for one in trial.stimuli.values()
    }
    peak_db = PEAK_DBTP
    loudness = {}
    for file, audio in tqdm(sounds.items(), "measuring", unit="file", leave=False, disable=None):
        stereo = presented(audio, ears)
        peak_db = max(peak_db, true_peak_db(stereo))
        loudness[file] = round(loudness_lufs(stereo), 1)
    attenuation_db = math.ceil(10 * (peak_db - PEAK_DBTP)) / 10
    (folder / "configs" / test_id).mkdir(parents=True)
    for file in tqdm(
        sorted(sounds), "writing", unit="file", leave=False, disable=None
    ):  # dates reveal nothing
        stereo = presented(sounds[file], ears) * 10 ** (-attenuation_db / 20)
        soundfile.write(folder / file, stereo, SAMPLE_RATE, "PCM_24")
    named = {f"trial{number:02}": trial for number, trial in enumerate(trials[1:], 1)}
    key = Key(test_id, seed, list(clips[trials[0].clip]), trials[0], named, bool(ears), attenuation_db)
    write_text(
        folder / f"configs/{test_id}.yaml", configuration(key, max(loudness, key=loudness.__getitem__))
    )
    write_text(folder / "key.json", msgspec.json.format(msgspec.json.encode(key), indent=1).decode() + "\n")
    return key


def prepare(
    systems: Mapping[str, Denoiser] | Sequence[Denoiser],
    out: Path,
    test: str | os.PathLike[str] = "dev",
    *,
    trials: int | None = None,
    seed: int = 0,
    metrics: Sequence[str] | None = None,
    audiogram: str | None = None,
    ear: str | None = None,
    listener: str | None = None,
) -> Key:
    """Write a test into the new or empty folder `out`. The arguments are those of `tvf listen prepare`."""
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise PathError(
            out, "is not a new or empty folder; a test is never overwritten, as ratings need its key"
        )
    if (ear or listener) and not audiogram:
        raise TvfError("--ear and --listener choose within a file; name it with --audiogram")
    ears = [load_audiogram(audiogram, ear or side, listener)[1] for side in SIDES] if audiogram else []
    others = [name for name in metrics or ("pesq", "estoi", "si_sdr") if not (ears and name == "hearing")]
    measures = (chosen_measures(others, [], []) if others else []) + ([_better_ear(ears)] if ears else [])
    items = items_of(test)
    named = systems_of(systems, items)
    for name in {REFERENCE, ANCHOR} & {system.name for system in named}:
        raise TvfError(f"'{name}' is the name of one of the test's own stimuli; write ./{name}, or rename it")
    if len(named) - 1 > MOST_SYSTEMS:
        raise TvfError(f"a trial has room for {MOST_SYSTEMS} systems beside the reference, anchor and input")
    chosen = tqdm(_clips(items, named, trials, seed), "denoising", unit="clip", leave=False, disable=None)
    clips = {item.name: versions_of(item, named) for item in chosen}
    out.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=".", dir=out) as temporary:
        key = _write(Path(temporary), clips, measures, ears, seed)
        for part in sorted(Path(temporary).iterdir()):
            part.rename(out / part.name)
    check_excerpts(key)
    return key


def instructions(key: Key, out: Path) -> str:
    """What was written, and what to do with it."""
    gain = ", then amplified by NAL-R" if key.amplified else ""
    lowered = f", then all turned down by {key.attenuation_db:g} dB" if key.attenuation_db else ""
    return f"""Wrote a training trial and {len(key.trials)} more, each with {len(key.systems)} stimuli.
Their loudness is matched at {LOUDNESS_LUFS:g} LUFS{gain}{lowered}. No true peak exceeds {PEAK_DBTP:g} dBTP.
This limits the level in the files, not at the ear, so set the playback level with care.

1. Copy the contents of {out / "configs"} into webMUSHRA's configs folder. Keep key.json off the server.
2. Have each listener open webMUSHRA with ?config={key.test_id}.yaml
3. Before they close the page, find their code in WEBMUSHRA/results/{key.test_id}/mushra.csv
4. Run: tvf listen analyse WEBMUSHRA/results/{key.test_id}/mushra.csv --key {out / "key.json"} --out DIR"""
