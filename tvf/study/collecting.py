"""Gathers and measures everything but the scores that the report needs, so that it needs no corpus."""

from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from scipy.signal import welch
from tqdm import tqdm

from tvf.data.corpora import unused_speakers
from tvf.data.testsets import TESTS, Item
from tvf.device.cortex import measure, missing_packages
from tvf.evaluation.cost import costs
from tvf.evaluation.measures import mos_measure
from tvf.evaluation.scores import Ledger
from tvf.files import atomic, file_digest, key_of
from tvf.filters.bands import FRAME, SAMPLE_RATE, response_db
from tvf.filters.fused import fused_cascade
from tvf.filters.rbj import equaliser, low_shelf, peaking
from tvf.filters.stability import COUNTER_EXAMPLE, direct_form_step, growth_per_cycle, pole_radius
from tvf.filters.svf import fused_svf, svf_coefficients
from tvf.models.loading import load_model
from tvf.models.weights import read_weights
from tvf.project import ASSETS, UNRECORDED, Origin
from tvf.runtime.action import AXIS_HZ, action_of, spectrogram_db
from tvf.study import results
from tvf.study.experiments import Experiments, alpha_name
from tvf.study.results import THIRDS_HZ, KeyedDeviceCost, Movement, Poles, Spectra, StageCost
from tvf.study.retraining import Retraining
from tvf.study.runs import ABLATIONS, ablations, repeats, runs, start_file, weight_name
from tvf.study.settings import Profile
from tvf.training.keys import stored_recipe
from tvf.training.loop import retrace

Keyed = TypeVar("Keyed", Poles, Movement, Spectra, KeyedDeviceCost | None)


def _kept(known: Keyed | None, key: str, measure: Callable[..., Keyed], *arguments: object) -> Keyed:
    """A costly measurement: the one on record if it has this key of its inputs, or else a new one."""
    return known if known and known.key == key else measure(*arguments, key)


def _on_set(study: Experiments, known: Any, measure: Callable[..., Keyed], test: str, *models: str) -> Keyed:
    """The same for a measurement of a set's files, or of what a model does to them."""
    items = study.tests[test]
    key = key_of(*[system.identity for system in study.models(models)], [item.key() for item in items])
    return _kept(known, key, measure, items, *map(study.weights, models))


def worst_poles(items: list[Item], model: Path, key: str = "") -> Poles:
    """The largest pole radius among all the sections that a model emits on a test, and their number."""
    shown = tqdm(items, desc="poles", disable=None)
    radii = (pole_radius(action_of(item.read()[1], model=model).sos()) for item in shown)
    worst, counts = zip(*((float(radius.max()), radius.size) for radius in radii))
    return Poles(max(worst), sum(counts), key)


def ringing() -> dict[str, list[float]]:
    """What follows a click through one peaking section, whose two settings are held or take turns."""
    knobs = torch.tensor(results.BELLS, dtype=torch.float64).T
    turns = torch.arange(400)[None, :, None] % 2
    click = torch.eye(1, turns.numel() * FRAME, dtype=torch.float64)
    outputs = {
        "Direct Form I, taking turns": fused_cascade(click, peaking(*knobs)[turns]),
        "State-variable, taking turns": fused_svf(click, svf_coefficients(*knobs)[turns]),
        "The first setting, held": fused_cascade(click, peaking(*knobs)[0 * turns]),
        "The second setting, held": fused_cascade(click, peaking(*knobs)[0 * turns + 1]),
    }
    peaks = {name: np.abs(np.asarray(y).reshape(-1, 2 * FRAME)).max(axis=1) for name, y in outputs.items()}
    return {name: np.round(20 * np.log10(peak + 1e-12), 1).tolist() for name, peak in peaks.items()}


def movement(items: list[Item], weights: Path, key: str = "") -> Movement:
    """How far the response of a model of the paper's family jumps between frames, over a logarithmic axis."""
    model = load_model(weights).requires_grad_(False)
    steps = []
    for item in items:
        sos = equaliser(*model.knobs(torch.tensor(item.read()[1], dtype=torch.float32)[None]))[0].numpy()
        steps.extend(np.abs(np.diff(response_db(sos, AXIS_HZ), axis=0)).mean(axis=1))
    return Movement(round(float(np.mean(steps)), 3), round(float(np.percentile(steps, 99)), 3), key)


def _thirds(audio: np.ndarray) -> np.ndarray:
    """The share of the power in each third of an octave. The first band reaches down to 0 Hz."""
    freq_hz, power = welch(audio, SAMPLE_RATE, nperseg=8192)
    band = np.searchsorted(THIRDS_HZ * 2 ** (1 / 6), freq_hz)
    return np.bincount(band, power)[: len(THIRDS_HZ)] / power.sum()


def spectra(items: list[Item], key: str = "") -> Spectra:
    """The mean spectra of a test's speech and noise, which decide how much an equaliser can do."""
    shares = [[_thirds(clean), _thirds(noisy - clean)] for clean, noisy in (item.read() for item in items)]
    means = np.mean(shares, axis=0)
    rumble = round(float(means[1, THIRDS_HZ < results.RUMBLE_HZ].sum()), 3)
    speech_db, noise_db = np.round(10 * np.log10(means + 1e-9), 1).tolist()
    return Spectra(speech_db, noise_db, rumble, len(items), key)


def noise_spectra(study: Experiments) -> dict[str, Spectra]:
    known = study.recorded.get("spectra", {})
    tests = [test for test in ("standard", "everyday") if study.tests[test]]
    return {test: _on_set(study, known.get(test), spectra, test) for test in tests}


def _counted(weights: Path, options: dict[str, Any], key: str) -> KeyedDeviceCost | None:
    return None if missing_packages() else KeyedDeviceCost(**asdict(measure(weights, **options)), key=key)


def device_costs(study: Experiments) -> dict[str, KeyedDeviceCost]:
    """What each model's C takes on a Cortex-M4F. Without the ARM tools, only the counts that still hold."""
    profile = study.profile
    known = study.recorded.get("device", {})
    source = [file_digest(path) for path in sorted((ASSETS / "c").rglob("*.[ch]"))]
    models = [name for name in profile.models if profile.recipes[name].architecture.kind.streams]
    models += profile.ear_models[:1]
    builds: dict[str, dict[str, Any]] = {name: {} for name in models} | {"paper --float": {"single": True}}
    builds |= {f"{name} --rate 16000": {"rate": 16_000} for name in models if name != "paper"}
    found = {}
    for build, options in builds.items() if profile.device else ():
        name = build.split()[0]
        key = key_of(source, study.model(name).identity)
        if cost := _kept(known.get(build), key, _counted, study.weights(name), options):
            found[build] = cost
    return found


def _write_clip(study: Experiments, name: str, item: Item, model: str) -> str:
    """Store the three panels of one clip, rounded to whole decibels."""
    action = action_of(item.read()[1], model=study.weights(model))
    panels = np.stack([spectrogram_db(action.noisy), action.curve_db(), spectrogram_db(action.output)])
    with atomic(study.out / "data" / f"{name}.npy") as temporary, temporary.open("wb") as stream:
        np.save(stream, np.rint(panels).clip(-128, 127).astype(np.int8))
    return item.name


def _trainings(study: Experiments) -> dict[str, results.Training]:
    """How each run was trained. Old weights with no trace of their first steps repeat those steps, once."""
    traces = {known.key: known.trace for known in study.recorded.get("training", {}).values()}
    found = {}
    for name, run in runs(study.profile).items():
        stored = read_weights(study.weights(name)).training
        trace = stored.get("trace") or traces.get(stored["key"])
        trace = trace or retrace(run.resolved(), run.corpus, start_file(study.profile, study.out, run))
        found[name] = results.Training(
            **{field: stored[field] for field in ("key", "steps", "best_step", "seconds", "curve", "corpus")},
            recipe=stored_recipe(stored["recipe"]),
            trace=trace,
            speech_s=float(run.corpus.train.speech.seconds),
            noise_s=float(run.corpus.train.noise.seconds),
            speakers=len(run.corpus.train.speech.groups),
        )
    return found


def _provenance(study: Experiments) -> dict[str, object]:
    """What made each model and each score file. Each origin is listed once, and a result gives its places."""
    origins: list[Origin] = []

    def entry(told: dict[str, Any]) -> dict[str, object]:
        own = told.get("origins", [UNRECORDED])
        origins.extend(origin for origin in own if origin not in origins)
        return {"origins": [*map(origins.index, own)], "cpu_seconds": round(told.get("cpu_seconds", 0.0), 1)}

    files = sorted({study.weights(name) for name in runs(study.profile)})
    models = {path.stem: entry(read_weights(path).training) for path in files}
    ledgers = {path.name: Ledger(path).entries for path in sorted(study.scores.glob("*/"))}
    scores = {f"{test}/{name}": entry(told) for test in ledgers for name, told in ledgers[test].items()}
    return {"origins": origins, "models": models, "scores": scores}


def _names(entries: tuple[str, ...]) -> str:
    return ", ".join(Path(entry).name for entry in entries)


def _change(profile: Profile, name: str) -> str:
    """The settings in which a variant's shape differs from the paper's model, as a user would write them."""
    usual, shape = (asdict(profile.recipes[each].architecture) for each in ("paper", name))
    changed = [field for field in shape if shape[field] != usual.get(field)]
    if "paper_cell" in changed:  # two cells can be compared only at a stated width
        changed = list(dict.fromkeys(["paper_cell", "width", *changed]))
    return ", ".join(f"{field.removeprefix('paper_')} {shape[field]}" for field in changed) or name


def stage_costs(study: Experiments, name: str) -> dict[str, StageCost]:
    return {stage: StageCost(*cost) for stage, cost in costs(load_model(study.weights(name))).items()}


def _fit(study: Experiments, listener: str) -> results.ListenerFit:
    strengths = list(read_weights(study.weights(f"fit_{listener}")).architecture.strengths)
    return results.ListenerFit(**study.fits[listener], strengths=strengths, other=study.least_like(listener))


def so_far(study: Experiments) -> results.RunRecord:
    """The record of a run whose models are trained, without the last measurements. Nothing is written."""
    profile = study.profile
    names = {test: [item.name for item in study.tests[test]] for test in study.work()}
    trained = _trainings(study)
    key = read_weights(study.weights("paper")).training["key"]
    chosen = next(name for name in study.recipes if trained[name].key == key)
    ablated = {name: change for name, (change, _) in zip(ablations(profile), ABLATIONS.values())}
    varied = {name: _change(profile, name) for name in profile.variants}
    return results.RunRecord(
        profile=profile.name,
        test=Path(profile.test).name,
        files=names["standard"],
        subset=study.tests.subset,
        small_subset=study.tests.small_subset,
        validation=[f"{number:03}" for number in range(profile.ablation_clips)],
        items={test: files for test, files in names.items() if test not in (*TESTS, "validation")},
        remix=profile.remix,
        everyday=results.Sources(_names(profile.everyday_speech), _names(profile.everyday_noise)),
        dev=results.Sources(_names(profile.dev_speech), _names(profile.dev_noise)),
        systems={test: [row.name for row in study.compared(test)] for test in study.external}
        | {"ears": [row.name for row in study.at_two_ears()]},
        mos=mos_measure().columns[0].split("_")[0],
        missing=[name for name, system in study.baselines.items() if system is None],
        alphas={alpha_name(alpha): alpha for alpha in sorted(profile.alphas)},
        loss_weights={weight_name(weight): weight for weight in sorted(profile.loss_weights)},
        recipes=study.recipes,
        chosen=chosen,
        probes=list(profile.probes),
        seeds={name: list(further) for name, further in repeats(profile).items()},
        listeners={name: _fit(study, name) for name in profile.listeners},
        training=trained | {"paper": trained[chosen]},
        costs={name: stage_costs(study, name) for name in profile.models},
        ear_costs={name: stage_costs(study, name) for name in profile.ear_models},
        levels_db=list(profile.levels_db),
        ablations={name: results.Ablation(ablated[name], stage_costs(study, name)) for name in ablated},
        variants={name: results.Ablation(varied[name], stage_costs(study, name)) for name in varied},
        retrained=Retraining(profile, study.out).record() if profile.retrain else None,
        recognisers=list(profile.recognisers),
        half_strength=list(profile.half_strength),
        unused_speakers=unused_speakers(profile.speech),
    )


def record(study: Experiments) -> None:
    """Write `data/run.json` and two clips. The showcase is the validation mixture at 5 dB with the least rumble."""
    example = next(item for item in study.tests["hard_-5"] if item.name == study.tests.subset[0])
    candidates = [item for item in study.tests["dev"] if item.snr_db == 5 and "plus" in study.profile.models]
    showcase = min(candidates, key=lambda item: spectra([item]).rumble, default=None)
    switched = low_shelf(*torch.tensor(COUNTER_EXAMPLE).T).numpy()
    known = study.recorded.get("movement", {})
    partial = so_far(study)
    cells = [name for name, variant in partial.variants.items() if variant.change.startswith("cell")]
    moving = [study.recipes[0], *cells] if cells else []  # the paper says that its cell moves the least
    finished = replace(
        partial,
        example=_write_clip(study, "example", example, "paper"),
        showcase=_write_clip(study, "showcase", showcase, "plus") if showcase else "",
        poles=_on_set(study, study.recorded.get("poles"), worst_poles, "standard", "paper"),
        switching_growth=growth_per_cycle([direct_form_step(sos) for sos in switched]),
        ringing=ringing(),
        movement={name: _on_set(study, known.get(name), movement, "dev", name) for name in moving},
        spectra=noise_spectra(study),
        device=device_costs(study),
        provenance=_provenance(study),
    )
    results.write_record(finished, study.out / "data")
