"""Gathers and measures everything but the scores that the figures and tables need.

Figures and tables are drawn from stored results alone, so that they need no corpus. Besides the scores they
need a record of the run, and the three panels of two clips. The record also says what produced each result.
"""

from collections.abc import Iterable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.signal import welch
from tqdm import tqdm

from tvf.data.corpora import unused_speakers
from tvf.data.testsets import TESTS, Item
from tvf.device.cortex import measure, missing_packages
from tvf.evaluation.cost import costs
from tvf.evaluation.scores import Ledger
from tvf.files import atomic, file_digest, key_of
from tvf.filters.bands import SAMPLE_RATE, response_db
from tvf.filters.rbj import equaliser, low_shelf
from tvf.filters.stability import COUNTER_EXAMPLE, direct_form_step, growth_per_cycle, pole_radius
from tvf.models.loading import load_model
from tvf.models.paper import PaperModel
from tvf.models.weights import read_weights
from tvf.project import ASSETS, UNRECORDED, Origin
from tvf.runtime.action import AXIS_HZ, action_of, spectrogram_db
from tvf.study.experiments import Experiments, alpha_name
from tvf.study.results import (
    RUMBLE_HZ,
    THIRDS_HZ,
    Ablation,
    KeyedDeviceCost,
    Movement,
    Poles,
    Provenance,
    Results,
    RunRecord,
    Sources,
    Spectra,
    StageCost,
    Training,
    Work,
    read_record,
    write_record,
)
from tvf.study.runs import ABLATIONS, ablations, repeats, runs, start_file, weight_name, weights_file
from tvf.study.settings import Profile
from tvf.training.keys import stored_recipe
from tvf.training.loop import retrace

# How far a model's frequency response moves from one frame to the next. The paper gives two reasons for its
# FWP cell. One is size. The other is that a leaky state keeps the equaliser's curve from jumping, and so
# avoids clicks. We measure that on validation mixtures. A frame's *movement* is the mean, over a logarithmic
# frequency axis, of the size of the change in dB since the frame before. A click would come from a rare large
# jump, so we give the 99th percentile as well as the mean.


def frame_movements(model: PaperModel, audio: np.ndarray) -> np.ndarray:
    """The movement in dB at each frame edge of one recording."""
    with torch.no_grad():
        sos = equaliser(*model.knobs(torch.tensor(audio, dtype=torch.float32)[None]))[0].numpy()
    return np.abs(np.diff(response_db(sos, AXIS_HZ), axis=0)).mean(axis=1)


def movement(model: PaperModel, recordings: Iterable[np.ndarray]) -> Movement:
    """The mean and the 99th percentile over all frames."""
    steps = np.concatenate([frame_movements(model, audio) for audio in recordings])
    return Movement(round(float(steps.mean()), 3), round(float(np.percentile(steps, 99)), 3))


def _earlier(out: Path) -> RunRecord | None:
    """The record that an earlier run left here, whose costly measurements may still hold."""
    return read_record(out / "data") if (out / "data" / "run.json").is_file() else None


def worst_poles(items: list[Item], model: Path) -> Poles:
    """The largest pole radius among all the sections that a model emits on a test, and their number."""
    radii = (
        pole_radius(action_of(item.read()[1], model=model).sos())
        for item in tqdm(items, desc="poles", disable=None)
    )
    worst, counts = zip(*((float(radius.max()), radius.size) for radius in radii))
    return Poles(max(worst), sum(counts))


def _thirds(audio: np.ndarray) -> np.ndarray:
    """The share of the power in each third of an octave. The first band reaches down to 0 Hz.

    Where a test's noise lies decides how much an equaliser can do about it.
    """
    freq_hz, power = welch(audio, SAMPLE_RATE, nperseg=8192)
    band = np.searchsorted(THIRDS_HZ * 2 ** (1 / 6), freq_hz)
    return np.bincount(band, power)[: len(THIRDS_HZ)] / power.sum()


def spectra(items: list[Item]) -> Spectra:
    """The mean spectra of a test's speech and noise in dB, and the share of the noise that is rumble."""
    speech, noise = np.mean(
        [[_thirds(clean), _thirds(noisy - clean)] for clean, noisy in (i.read() for i in items)], axis=0
    )
    speech_db, noise_db = (np.round(10 * np.log10(x + 1e-9), 1).tolist() for x in (speech, noise))
    return Spectra(speech_db, noise_db, round(float(noise[THIRDS_HZ < RUMBLE_HZ].sum()), 3), len(items))


def noise_spectra(experiments: Experiments) -> dict[str, Spectra]:
    """`spectra` of the paper's test and of the everyday one. Those on record are kept while the files stay the same."""
    known, found = earlier.spectra if (earlier := _earlier(experiments.out)) else {}, {}
    for test in ("standard", *["everyday"] * bool(experiments.profile.everyday_clips)):
        key = key_of([item.key() for item in experiments.tests[test]])
        same = test in known and known[test].key == key
        found[test] = known[test] if same else replace(spectra(experiments.tests[test]), key=key)
    return found


def _movements(experiments: Experiments, known: dict[str, Movement]) -> dict[str, Movement]:
    """The movement of the response is measured for the paper's model and for each variant that has another cell."""
    profile, items, found = experiments.profile, experiments.tests["dev"], {}
    others = [name for name in profile.variants if profile.recipes[name].architecture.paper_cell != "fwp"]
    for name in (experiments.recipes[0], *others) if others else ():
        key = key_of(experiments.model(name).identity, [item.key() for item in items])
        if name in known and known[name].key == key:
            found[name] = known[name]
        else:
            model = load_model(weights_file(profile, experiments.out, name))
            found[name] = replace(movement(model, (item.read()[1] for item in items)), key=key)
    return found


def device_costs(experiments: Experiments, known: dict[str, KeyedDeviceCost]) -> dict[str, KeyedDeviceCost]:
    """What the exported C of each model takes on a Cortex-M4F.

    The instruction counts need the ARM tools. Without them, counts that were stored for the same weights and
    the same C are kept.
    """
    source, found = [file_digest(path) for path in sorted((ASSETS / "c").rglob("*.[ch]"))], {}
    profile = experiments.profile
    models = [name for name in profile.models if profile.recipes[name].architecture.kind.streams]
    for build in (*models, "paper --float") if profile.device else ():
        name, key = build.split()[0], key_of(source, experiments.model(build.split()[0]).identity)
        if build in known and known[build].key == key:
            found[build] = known[build]
        elif not missing_packages():
            path = weights_file(experiments.profile, experiments.out, name)
            found[build] = KeyedDeviceCost(**asdict(measure(path, single=build != name)), key=key)
    return found


def _write_example(item: Item, model: Path, path: Path) -> None:
    """The three panels of one clip, rounded to whole decibels."""
    action = action_of(item.read()[1], model=model)
    panels = np.stack([spectrogram_db(action.noisy), action.curve_db(), spectrogram_db(action.output)])
    with atomic(path) as temporary, temporary.open("wb") as stream:
        np.save(stream, np.rint(panels).clip(-128, 127).astype(np.int8))


def _example(experiments: Experiments) -> str:
    """The second clip shows the default model at work. It is a validation mixture at 5 dB, the one with the
    least rumble in its noise.
    """
    profile, out = experiments.profile, experiments.out
    item = next(item for item in experiments.tests["hard_-5"] if item.name == experiments.subset[0])
    _write_example(item, weights_file(profile, out, "paper"), out / "data" / "example.npy")
    return item.name


def _showcase(experiments: Experiments) -> str:
    profile, out = experiments.profile, experiments.out
    candidates = [item for item in experiments.tests["dev"] if item.snr_db == 5 and "plus" in profile.models]
    if not candidates:
        return ""
    item = min(candidates, key=lambda item: spectra([item]).rumble)
    _write_example(item, weights_file(profile, out, "plus"), out / "data" / "showcase.npy")
    return item.name


def trainings(profile: Profile, out: Path, known: dict[str, Training]) -> dict[str, Training]:
    """How each run was trained. `paper` has the entry of the run whose weights it holds.

    Weights that hold no trace of their first steps are given one here, by repeating those steps once.
    """
    found: dict[str, Training] = {}
    for name, run in runs(profile).items():
        stored, pools = read_weights(weights_file(profile, out, name)).training, run.corpus.train
        traces = [other.trace for other in (*known.values(), *found.values()) if other.key == stored["key"]]
        trace = next(filter(None, [stored.get("trace"), *traces]), None)
        found[name] = Training(
            **{field: stored[field] for field in ("key", "steps", "best_step", "seconds", "curve", "corpus")},
            recipe=stored_recipe(stored["recipe"]),
            trace=trace or retrace(run.resolved(), run.corpus, start_file(profile, out, run)),
            speech_s=float(pools.speech.seconds),
            noise_s=float(pools.noise.seconds),
            speakers=len(pools.speech.groups),
        )
    key = read_weights(weights_file(profile, out, "paper")).training["key"]
    return found | {"paper": next(training for training in found.values() if training.key == key)}


def _provenance(experiments: Experiments) -> Provenance:
    """Many results come from the same code, so each origin is listed once, and a result gives its numbers in
    that list.
    """
    origins: list[Origin] = []

    def entry(told: dict[str, Any]) -> Work:
        sources = told.get("origins", [UNRECORDED])
        origins.extend(origin for origin in sources if origin not in origins)
        return Work([origins.index(origin) for origin in sources], round(told.get("cpu_seconds", 0.0), 1))

    files = {weights_file(experiments.profile, experiments.out, name) for name in runs(experiments.profile)}
    models = {path.stem: entry(read_weights(path).training) for path in sorted(files)}
    folders = sorted(path for path in (experiments.out / "data" / "scores").glob("*") if path.is_dir())
    scores = {
        f"{path.name}/{name}": entry(told) for path in folders for name, told in Ledger(path).entries.items()
    }
    return Provenance(origins, models, scores)


def _sources(speech: tuple[str, ...], noise: tuple[str, ...]) -> Sources:
    return Sources(*(", ".join(Path(entry).name for entry in entries) for entries in (speech, noise)))


def _change(profile: Profile, name: str) -> str:
    """The settings in which a variant's shape differs from the paper's model, as a user would write them."""
    usual, shape = (asdict(profile.recipes[each].architecture) for each in ("paper", name))
    changed = [field for field in shape if shape[field] != usual[field]]
    if "paper_cell" in changed:  # two cells can be compared only at a stated width
        changed = list(dict.fromkeys(["paper_cell", "width", *changed]))
    return ", ".join(f"{field.removeprefix('paper_')} {shape[field]}" for field in changed) or name


def _costs(profile: Profile, out: Path, name: str) -> dict[str, StageCost]:
    counted = costs(load_model(weights_file(profile, out, name)))
    return {stage: StageCost(*cost) for stage, cost in counted.items()}


def so_far(experiments: Experiments) -> Results:
    """The results of a run whose models are trained, with whatever has been scored. Nothing is written."""
    profile, out, earlier = experiments.profile, experiments.out, _earlier(experiments.out)
    trained = trainings(profile, out, earlier.training if earlier else {})
    names = {r.test: [item.name for item in experiments.tests[r.test]] for r in experiments.requests()}
    compared = [test for test in (*TESTS, "everyday") if test in names]
    record = RunRecord(
        profile=profile.name,
        test=Path(profile.test).name,
        files=names["standard"],
        subset=experiments.subset,
        small_subset=experiments.tests.small_subset,
        validation=[f"{number:03}" for number in range(profile.ablation_clips)],
        items={test: files for test, files in names.items() if test not in (*TESTS, "validation")},
        remix=profile.remix,
        everyday=_sources(profile.everyday_speech, profile.everyday_noise),
        dev=_sources(profile.dev_speech, profile.dev_noise),
        systems={test: [system.name for system in experiments.compared(test)] for test in compared},
        mos=experiments.mos.columns[0].split("_")[0],
        missing=[name for name, system in experiments.baselines.items() if system is None],
        alphas={alpha_name(alpha): alpha for alpha in sorted(profile.alphas)},
        loss_weights={weight_name(weight): weight for weight in sorted(profile.loss_weights)},
        recipes=experiments.recipes,
        chosen=next(name for name in experiments.recipes if trained[name].key == trained["paper"].key),
        probes=list(profile.probes),
        seeds={name: list(further) for name, further in repeats(profile).items()},
        listeners=experiments.fits.summary(),
        training=trained,
        costs={name: _costs(profile, out, name) for name in profile.models},
        ablations={
            name: Ablation(change, _costs(profile, out, name))
            for name, (change, _) in zip(ablations(profile), ABLATIONS.values())
        },
        variants={
            name: Ablation(_change(profile, name), _costs(profile, out, name)) for name in profile.variants
        },
        retrained=experiments.retraining.record() if experiments.retraining else None,
        recognisers=list(profile.recognisers),
        half_strength=list(profile.half_strength),
        unused_speakers=unused_speakers(profile.speech),
    )
    return Results(out / "data", record)


def record(experiments: Experiments) -> None:
    """Write `data/run.json` and the example clips beside the scores."""
    items, earlier = experiments.tests["standard"], _earlier(experiments.out)
    key = key_of(experiments.model("paper").identity, [item.key() for item in items])
    if not (poles := earlier.poles if earlier else None) or poles.key != key:
        poles = replace(
            worst_poles(items, weights_file(experiments.profile, experiments.out, "paper")), key=key
        )
    switched = low_shelf(*torch.tensor(COUNTER_EXAMPLE).T).numpy()
    finished = replace(
        so_far(experiments).record,
        example=_example(experiments),
        showcase=_showcase(experiments),
        poles=poles,
        switching_growth=growth_per_cycle([direct_form_step(sos) for sos in switched]),
        movement=_movements(experiments, earlier.movement if earlier else {}),
        spectra=noise_spectra(experiments),
        device=device_costs(experiments, earlier.device if earlier else {}),
        provenance=_provenance(experiments),
    )
    write_record(finished, experiments.out / "data")
