"""`tvf explain`: the equaliser's action as a table, a figure or an interactive page."""

import base64
import html
import io
import json
import math
import re
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import soundfile
from tqdm import tqdm

from tvf.errors import TvfError, naming
from tvf.files import atomic, refuse_same, write_text
from tvf.filters.bands import SAMPLE_RATE
from tvf.media.formats import Recording, resampled
from tvf.media.reading import open_audio
from tvf.models.weights import DEFAULT_MODEL, ModelName
from tvf.project import ASSETS
from tvf.runtime.action import AXIS_HZ, Action, Tracer, spectrogram_db
from tvf.runtime.buffering import RecordingGuard, check_limits, repaired
from tvf.runtime.engine import Engine, load_engine

LONGEST_S = {".csv": 600, ".html": 60, ".png": 120, ".pdf": 120, ".svg": 120}  # the record is held in memory
OPENING_S = 60  # what is shown of a recording that is longer
PAGE_S = 20  # of mono at 48 kHz, by default. A page holds the sound five times, and this keeps it under 20 MB
PAGE_ALPHAS = (0.0, 0.25, 0.5, 0.75, 1.0)  # between which the page fades


def _read_excerpt(recording: Recording, start_s: float, least: int, tracers: list[Tracer]) -> np.ndarray:
    """More than `least` samples at the engine's rate, if there are so many. The tracers hear the frames before."""
    rate = round(tracers[0].engine.rate)
    frame = tracers[0].engine.frame
    start = int(start_s * rate) // frame * frame
    guard = RecordingGuard()
    held = [np.empty((0, recording.channels))]
    skipped = 0
    bar = tqdm(total=start, unit="sample", unit_scale=True, delay=1, leave=False, disable=not start or None)
    with bar:
        blocks = (guard.repaired(block.T).T for block in recording.blocks)
        for block in resampled(blocks, recording.channels, recording.rate, rate):
            held.append(block)
            if skipped < start:
                joined = np.concatenate(held)
                count = min(start - skipped, len(joined) // frame * frame)
                for tracer in tracers:
                    tracer.skip(joined[:count])
                held = [joined[count:]]
                skipped += count
                bar.update(count)
            if sum(map(len, held)) > least:
                break
        guard.finish()
        audio = np.concatenate(held)
        if (total := skipped + len(audio)) <= start_s * rate:
            ends = f"ends at {total / rate:.2f} s, before the start that was asked for"
            raise TvfError(ends if total else "holds no samples")
    return audio[:, 0] if recording.channels == 1 else audio


def write_csv(action: Action, path: Path) -> None:
    """One row for each stage in each frame. A knob that a stage does not have is left empty."""
    kinds = [f"{kind}_twice" for kind in action.kinds] if action.passes == 2 else action.kinds
    with atomic(path) as temporary, temporary.open("w", encoding="utf-8", newline="\n") as stream:
        stream.write("frame,time_s,band,kind,freq_hz,q,gain_db\n")
        for n, time_s in enumerate(action.times_s):
            for k, (f, q, gain) in enumerate(zip(action.freq_hz[n], action.q[n], action.gain_db[n])):
                line = f"{action.first_frame + n},{time_s:.5f},{k},{kinds[k]},{f:.3f},{q:.4f},{gain:.3f}\n"
                stream.write(line.replace("nan", ""))


def _encoded(array: np.ndarray, dtype: str) -> str:
    return base64.b64encode(array.astype(dtype).tobytes()).decode()


def _flac(audio: np.ndarray, rate: float) -> str:
    """A lossy codec would add faults of its own to those that the listener is trying to judge."""
    soundfile.write(sound := io.BytesIO(), audio, round(rate), format="FLAC")
    return base64.b64encode(sound.getvalue()).decode()


def _label(path: ModelName) -> str:
    return Path(path).name.encode(errors="replace").decode()


def _page_tracers(engine: Engine, limit_db: float | None, channels: int = 1) -> list[Tracer]:
    """One for each version of the sound that the page needs. A blend needs only the full one."""
    alphas = [1.0] if engine.blends else PAGE_ALPHAS[1:]
    return [Tracer(alpha, engine, limit_db, channels) for alpha in alphas]


def _page_of(actions: list[Action], title: str, alpha: float, model: ModelName) -> str:
    """`assets/explain.html`, filled in in one pass, so that no file's name can become markup."""
    full = actions[-1]
    blends = load_engine(model).blends
    sounds = [full.noisy, *(action.output for action in actions)]
    steps = [(1 - a) * full.noisy + a * full.output for a in PAGE_ALPHAS] if blends else sounds
    audible = full.rate / 2 > AXIS_HZ
    levels = np.stack([spectrogram_db(sound, full.rate, full.frame)[:, audible] for sound in steps])
    levels = 2 * np.clip(levels - levels[0].max() + 127, 0, 127)  # half decibels; the input's peak is at 254
    if full.noisy.ndim == 2:  # a mix could cancel, so the page plays the two loudest channels
        played = np.sort(np.argsort(full.noisy.std(axis=0))[-2:])
        sounds = [sound[:, played] for sound in sounds]
    peak = max(np.abs(sounds).max(), 1)
    data = {
        "rate": full.rate,
        "frame": full.frame,
        "channels": 1 if full.noisy.ndim == 1 else 2,
        "start": full.times_s[0],
        "held": np.broadcast_to(full.held, (len(full.gain_db), 1)).ravel().round(5).tolist(),
        "kinds": full.kinds,
        "passes": full.passes,
        "blends": blends,
        "axis": AXIS_HZ[audible].tolist(),
        "knobs": [_encoded(knob, "<f4") for knob in (full.gain_db, full.freq_hz, full.q)],
        "levels": [_encoded(each, "u1") for each in levels],
        "sounds": [_flac(sound / peak, full.rate) for sound in sounds],
    }
    fields = {"title": html.escape(title), "model": html.escape(_label(model))}
    fields |= {"alpha": f"{alpha:g}", "data": json.dumps(data)}
    template = (ASSETS / "explain.html").read_text(encoding="utf-8")
    return re.sub(r"@(title|model|alpha|data)@", lambda found: fields[found[1]], template)


def page(audio: np.ndarray, title: str, alpha: float = 1.0, model: ModelName = DEFAULT_MODEL) -> str:
    """A self-contained HTML page about 48 kHz mono audio."""
    audio = repaired(audio)
    tracers = _page_tracers(load_engine(model), None)
    return _page_of([tracer.action(audio) for tracer in tracers], title, alpha, model)


def explain(
    source: Path,
    target: Path,
    alpha: float,
    model: ModelName,
    draw: Callable[[Action, str, Path], None] | None = None,
    *,
    start_s: float = 0.0,
    duration_s: float | None = None,
    limit_db: float | None = None,
) -> list[str]:
    """Write what the model does to a recording, with its channels linked, in the form that the name asks for.

    A figure is left to `draw(action, title, target)`, such as `tvf.plots.draw_action`. Returns notes for the user.
    """
    suffix = target.suffix.lower()
    if not (most_s := LONGEST_S.get(suffix)):
        raise TvfError(f"{target}: end the name with one of {' '.join(LONGEST_S)}")
    if not 0 <= start_s < math.inf:
        raise TvfError(f"the start must be a number of seconds from 0 up, got {start_s:g}")
    refuse_same(source, target)
    is_page = suffix == ".html"
    with ExitStack() as stack:
        with naming(source):
            recording = stack.enter_context(open_audio(source))
            check_limits(recording.rate, channels := recording.channels)
        engine = load_engine(model, recording.rate)
        rate = round(engine.rate)
        density = math.ceil(rate / SAMPLE_RATE)
        most_s = max(most_s // math.ceil(channels / 2) // density, 1)
        if duration_s is not None and not 0 < duration_s <= most_s:
            raise TvfError(
                f"a duration for this {suffix} must be above 0 and at most {most_s} s, got {duration_s:g}"
            )
        if is_page:
            tracers = _page_tracers(engine, limit_db, channels)
            default_s = min(most_s, PAGE_S // min(channels, 2) // density)
        else:
            tracers = [Tracer(alpha, engine, limit_db, channels)]
            default_s = most_s
        samples = max(round((duration_s or default_s) * rate), 1)
        length = samples + -samples % engine.frame  # so that the frames are those of the whole recording
        with naming(source):
            audio = _read_excerpt(recording, start_s, length + engine.reach, tracers)
    notes = []
    if len(audio) > length and duration_s is None:
        length = min(length, OPENING_S * rate)
        shown = f"{length // rate} s from {start_s:g} s"
        notes.append(f"{source}: is long, so only {shown} are shown; choose with --start and --duration")
    actions = [tracer.action(audio[:length], audio[length:][: engine.reach]) for tracer in tracers]
    title = _label(source)
    if start_s or len(audio) > length:
        title += f" from {start_s:g} to {actions[0].times_s[0] + len(actions[0].noisy) / rate:.1f} s"
    if limit_db is not None:
        title += f", cut by at most {limit_db:g} dB"
    if engine.architecture.ears == 2:
        title += ", with the mean of the two ears' gains"
    if is_page and channels > 2:
        title += f", playing the two loudest of {channels} channels"
    if suffix == ".csv":
        write_csv(actions[0], target)
    elif is_page:
        write_text(target, _page_of(actions, title, alpha, model))
    elif draw:
        draw(actions[0], f"{title}, denoised by {_label(model)} at alpha {alpha:g}", target)
    else:
        raise TvfError(f"{target}: a figure needs something to draw with; pass draw=tvf.plots.draw_action")
    return notes
