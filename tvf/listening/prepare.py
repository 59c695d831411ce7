"""From systems and clips to a folder that webMUSHRA can serve.

This is `tvf listen prepare`. It chooses the clips, makes their stimuli, and writes those with the
configuration and the key.
"""

import hashlib
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import soundfile
from clarity.utils.audiogram import Audiogram
from tqdm import tqdm

from tvf.data.testsets import Item
from tvf.errors import PathError, TvfError
from tvf.evaluation.binaural import SIDES
from tvf.evaluation.measures import Measure, chosen_measures
from tvf.evaluation.systems import System
from tvf.files import key_of, scratch, write_text
from tvf.filters.bands import SAMPLE_RATE
from tvf.hearing.audiograms import load_audiogram
from tvf.hearing.protocols import hearing_scores
from tvf.listening.key import ANCHOR, REFERENCE, Key, Stimulus, Trial, write_key
from tvf.listening.stimuli import PEAK_DBTP, Version, loudness_lufs, presented, true_peak_db, versions_of
from tvf.listening.webmushra import configuration
from tvf.study.your_systems import Denoiser, items_of, systems_of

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
