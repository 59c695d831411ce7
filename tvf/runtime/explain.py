"""The equaliser's action as a table, a figure or an interactive page.

This is `tvf explain`. All three forms start from one record of what the equaliser did.
"""

import base64
import html
import io
import json
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile
from tqdm import tqdm

from tvf.errors import TvfError, naming
from tvf.files import atomic, refuse_same, write_text
from tvf.filters.bands import FRAME, SAMPLE_RATE
from tvf.media.formats import Recording, resampled
from tvf.media.reading import open_audio
from tvf.models.weights import DEFAULT_MODEL, ModelName
from tvf.project import ASSETS
from tvf.runtime.action import AXIS_HZ, Action, Tracer, spectrogram_db
from tvf.runtime.buffering import RecordingGuard, check_limits, repaired
from tvf.runtime.engine import load_engine

# Reads part of a file, and lets models hear all that comes before it. Only the excerpt is held in memory,
# with as much after it as a model needs to hear.


def _mono(recording: Recording, guard: RecordingGuard) -> Iterator[np.ndarray]:
    check_limits(recording.rate, recording.channels)
    mixed = (guard.repaired(block.T).mean(axis=0)[:, None] for block in recording.blocks)
    return (block[:, 0] for block in resampled(mixed, 1, recording.rate, SAMPLE_RATE))


@dataclass(frozen=True)
class Passage:
    """Part of a recording, as 48 kHz mono.

    The excerpt begins and ends on the edges of frames, so that the model's frames are the same as in the
    whole recording.
    """

    audio: np.ndarray
    after: np.ndarray  # the samples that follow, which are none only if the recording ends here


def read_passage(
    source: Path, start_s: float, duration_s: float, skip: Callable[[np.ndarray], None], reach: int = 0
) -> Passage:
    """Read an excerpt and at least `reach` samples more. Those before it go to `skip`, in whole frames."""
    start = int(start_s * SAMPLE_RATE) // FRAME * FRAME
    length, guard = -(-max(round(duration_s * SAMPLE_RATE), 1) // FRAME) * FRAME, RecordingGuard()
    held, skipped = [np.empty(0)], 0
    bar = tqdm(
        desc="Reading up to the excerpt",
        total=start,
        unit="sample",
        unit_scale=True,
        delay=1,
        leave=False,
        disable=None if start else True,
    )
    with naming(source), open_audio(source) as recording, bar:
        for block in _mono(recording, guard):
            held.append(block)
            if skipped < start:
                joined = np.concatenate(held)
                count = min(start - skipped, len(joined) // FRAME * FRAME)
                skip(joined[:count])
                held, skipped = [joined[count:]], skipped + count
                bar.update(count)
            if sum(map(len, held)) > length + reach:
                break
        guard.finish()
        audio = np.concatenate(held)
        if (total := skipped + len(audio)) <= start_s * SAMPLE_RATE:
            ends = f"ends at {total / SAMPLE_RATE:.2f} s, before the start that was asked for"
            raise TvfError(ends if total else "holds no samples")
    return Passage(audio[:length], audio[length:])


# The record is held in memory, and the page also holds the sound several times over, so each form has a
# longest excerpt, in seconds. Of a recording that is longer, the first minute is shown.
LONGEST_S = {".csv": 600, ".html": 60, ".png": 120, ".pdf": 120, ".svg": 120}
OPENING_S = 60


def write_csv(action: Action, path: Path) -> None:
    """One row for each section in each frame.

    A row for each section in each frame is the shape that pandas and R like best. A knob that a stage does
    not have, such as the frequency of a broadband gain, is left empty.
    """
    kinds = [kind + "_twice" * (action.passes == 2) for kind in action.kinds]
    with atomic(path) as temporary, temporary.open("w", encoding="utf-8", newline="\n") as stream:
        stream.write("frame,time_s,band,kind,freq_hz,q,gain_db\n")
        for n, time_s in enumerate(action.times_s):
            bands = enumerate(zip(kinds, action.freq_hz[n], action.q[n], action.gain_db[n]))
            lines = (
                f"{action.first_frame + n},{time_s:.5f},{k},{kind},{f:.3f},{q:.4f},{gain:.3f}\n"
                for k, (kind, f, q, gain) in bands
            )
            stream.writelines(line.replace("nan", "") for line in lines)


def _encoded(array: np.ndarray, dtype: str) -> str:
    """The page is one file that can be sent to someone, so its arrays travel inside it as text. The script reads
    them straight into typed arrays.
    """
    return base64.b64encode(array.astype(dtype).tobytes()).decode()


def _flac(audio: np.ndarray) -> str:
    """The sounds are FLAC. A lossy codec would add faults of its own to those that the listener is trying to
    judge.
    """
    soundfile.write(sound := io.BytesIO(), audio, SAMPLE_RATE, format="FLAC")
    return base64.b64encode(sound.getvalue()).decode()


# The output's picture follows the slider, so the page gets a spectrogram at each quarter of alpha. Each level
# is one byte, in half decibels, with the input's loudest point at 254.
_STEPS = 4


def _levels(sounds: Sequence[np.ndarray]) -> list[str]:
    levels = np.stack([spectrogram_db(sound) for sound in sounds])
    return [_encoded(each, "u1") for each in np.clip(levels - levels[0].max() + 127, 0, 127) * 2]


def _model_label(model: ModelName) -> str:
    """A shipped model's name, or the name of a weights file without its folder."""
    return Path(model).name.encode(errors="replace").decode()


def _page_alphas(model: ModelName) -> list[float]:
    """The strengths at which the page needs the sound. A blend needs only the full one.

    The page is `assets/explain.html` with the data put in. The title is escaped, and the fields are filled in
    one pass, so that no file's name can become markup.
    """
    return [1.0] if load_engine(model).blends else np.linspace(0, 1, _STEPS + 1)[1:].tolist()


def _page_of(actions: list[Action], title: str, alpha: float, model: ModelName) -> str:
    blends, alphas = load_engine(model).blends, np.linspace(0, 1, _STEPS + 1).tolist()
    action, sounds = actions[-1], [actions[0].noisy, *(action.output for action in actions)]
    peak = max(np.abs(sounds).max(), 1)
    data = {
        "rate": SAMPLE_RATE,
        "frame": FRAME,
        "start": action.times_s[0],
        "held": np.broadcast_to(action.held, (len(action.gain_db), 1)).ravel().round(5).tolist(),
        "sections": len(action.kinds),
        "passes": action.passes,
        "broadband": action.kinds[-1] == "broadband",
        "blends": blends,  # then the sounds are only the two ends
        "axis": AXIS_HZ.tolist(),
        "sos": [_encoded(action.sos(), "<f8") for action in actions],
        "centres": _encoded(action.freq_hz, "<f4"),
        "levels": _levels([(1 - a) * action.noisy + a * action.output for a in alphas] if blends else sounds),
        "sounds": [_flac(sound / peak) for sound in sounds],
    }
    fields = {
        "title": html.escape(title),
        "model": html.escape(_model_label(model)),
        "alpha": f"{alpha:g}",
        "data": json.dumps(data),
    }
    return re.sub(
        r"@(title|model|alpha|data)@",
        lambda found: fields[found[1]],
        (ASSETS / "explain.html").read_text(encoding="utf-8"),
    )


def page(audio: np.ndarray, title: str, alpha: float = 1.0, model: ModelName = DEFAULT_MODEL) -> str:
    """A self-contained HTML page. Its slider fades between versions made at evenly spaced values of alpha."""
    audio = repaired(audio)
    return _page_of([Tracer(each, model).action(audio) for each in _page_alphas(model)], title, alpha, model)


@dataclass(frozen=True)
class Span:
    """The part of a recording to show. With no duration it runs to the end, if that is not too far.

    The runtime knows nothing of plotting, so for a figure the caller hands in a function that draws. The
    command line passes `tvf.plots.draw_action`.
    """

    start_s: float = 0.0
    duration_s: float | None = None

    def check(self, suffix: str) -> None:
        """Refuse a span that this form cannot show."""
        if not 0 <= self.start_s < math.inf:
            raise TvfError(f"the start must be a number of seconds from 0 up, got {self.start_s:g}")
        if self.duration_s is not None and not 0 < self.duration_s <= LONGEST_S[suffix]:
            raise TvfError(
                f"the duration must be above 0, and at most {LONGEST_S[suffix]} s for {suffix}, got {self.duration_s:g}"
            )


def explain(
    source: Path,
    target: Path,
    alpha: float,
    model: ModelName,
    draw: Callable[[Action, str, Path], None] | None = None,
    *,
    span: Span | None = None,
    limit_db: float | None = None,
) -> list[str]:
    """Write what the model does to a recording, mixed down to mono, in the form that the name asks for.

    A figure is left to `draw(action, title, target)`, such as `tvf.plots.draw_action`. Returns notes for the user.
    """
    span, suffix = span or Span(), target.suffix.lower()
    if suffix not in LONGEST_S:
        raise TvfError(f"{target}: end the name with one of {' '.join(LONGEST_S)}")
    span.check(suffix)
    refuse_same(source, target)
    tracers = [
        Tracer(each, model, limit_db) for each in (_page_alphas(model) if suffix == ".html" else [alpha])
    ]

    def skip(samples: np.ndarray) -> None:
        for tracer in tracers:
            tracer.skip(samples)

    passage = read_passage(source, span.start_s, span.duration_s or LONGEST_S[suffix], skip, tracers[0].reach)
    audio, after = passage.audio, passage.after
    if shortened := len(after) and span.duration_s is None:
        audio, after = np.split(np.r_[audio, after], [OPENING_S * SAMPLE_RATE])
    actions = [tracer.action(audio, after[: tracer.reach]) for tracer in tracers]
    title = source.name.encode(errors="replace").decode()
    if span.start_s or len(after):
        title += f" from {span.start_s:g} to {actions[0].times_s[0] + len(audio) / SAMPLE_RATE:.1f} s"
    title += "" if limit_db is None else f", cut by at most {limit_db:g} dB"
    if suffix == ".csv":
        write_csv(actions[0], target)
    elif suffix == ".html":
        write_text(target, _page_of(actions, title, alpha, model))
    elif draw:
        draw(actions[0], f"{title}, denoised by {_model_label(model)} at alpha {alpha:g}", target)
    else:
        raise TvfError(f"{target}: a figure needs something to draw with; pass draw=tvf.plots.draw_action")
    note = f"{source}: is long, so only the minute from {span.start_s:g} s is shown; choose with --start and --duration"
    return [note] if shortened else []
