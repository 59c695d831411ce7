"""At alpha 0, `tvf denoise` gives what FFmpeg decodes, or refuses a file that really is damaged.

The long run is marked `long`. TVF_CASES sets its number of cases.
"""

import os
import subprocess
from dataclasses import dataclass
from random import Random

import av
import numpy as np
import pytest
from media_support import TAGGERS, read, reference
from support import needs

from tvf.errors import TvfError
from tvf.media.formats import FORMATS
from tvf.runtime.denoise_file import Choices, denoise_file

pytestmark = needs("ffmpeg")
ANY_RATE = (8000, 16_000, 22_050, 44_100, 48_000)
CODECS = {  # the rates and the numbers of channels to try in each
    "pcm_s16le": (ANY_RATE, (1, 2, 6)),
    "pcm_s24le": ((44_100, 96_000), (1, 2, 6)),
    "pcm_f32le": (ANY_RATE, (1, 2)),
    "pcm_s16be": (ANY_RATE, (1, 2)),
    "pcm_mulaw": ((8000,), (1,)),
    "adpcm_ms": (ANY_RATE, (1, 2)),
    "adpcm_ima_wav": (ANY_RATE, (1, 2)),
    "flac": ((*ANY_RATE, 96_000), (1, 2, 6)),
    "alac": (ANY_RATE, (1, 2)),
    "wavpack": (ANY_RATE, (1, 2)),
    "libvorbis": (ANY_RATE, (1, 2, 6)),
    "libopus": ((16_000, 48_000), (1, 2, 6)),
    "libmp3lame": (ANY_RATE, (1, 2)),
    "mp2": ((16_000, 44_100, 48_000), (1, 2)),
    "aac": (ANY_RATE, (1, 2, 6)),
    "ac3": ((44_100, 48_000), (1, 2, 6)),
    "wmav2": ((22_050, 44_100), (1, 2)),
}
CONTAINERS = {
    ".wav": "pcm_s16le pcm_s24le pcm_f32le pcm_mulaw adpcm_ms adpcm_ima_wav libmp3lame",
    ".aiff": "pcm_s16be",
    ".au": "pcm_s16be",
    ".w64": "pcm_s16le",
    ".caf": "pcm_s16le alac",
    ".flac": "flac",
    ".wv": "wavpack",
    ".ogg": "libvorbis libopus flac",
    ".mp3": "libmp3lame",
    ".aac": "aac",
    ".ac3": "ac3",
    ".m4a": "aac alac",
    ".mov": "aac pcm_s16le",
    ".mp4": "aac",
    ".mkv": "aac libopus",
    ".mka": "libopus libvorbis flac aac libmp3lame",
    ".webm": "libopus libvorbis",
    ".avi": "libmp3lame pcm_s16le",
    ".ts": "aac mp2 ac3",
    ".wma": "wmav2",
}
JOINABLE = (".wav", ".aiff", ".flac", ".ogg", ".mp3", ".m4a", ".wv", ".aac", ".ac3")
HEADERLESS = (".aac", ".ac3")  # two of these, joined, are one stream
FILMS = (".mp4", ".mkv")
BOXED = (".m4a", ".mov", ".mp4")
TAGGABLE = (".wav", ".aiff", ".flac", ".ogg", ".mp3", ".wv", ".aac")
UNMEASURED = (".aac", ".ac3", ".ts", ".ogg")  # which state no length, so a cut between packets cannot be seen


@dataclass(frozen=True)
class Case:
    suffix: str
    codec: str
    rate: int
    channels: int
    seconds: float
    edit: str
    share: float  # where the edit falls in the file


def case_from(rng):
    """Every choice is equally likely, so that a long run reaches each combination."""
    suffix, codec = rng.choice(
        [(key, codec) for key, codecs in CONTAINERS.items() for codec in codecs.split()]
    )
    edits = ["whole", "trimmed start", "trimmed end", "trimmed start and end", "cut short"]
    edits += ["joined"] * (suffix in JOINABLE) + list(TAGGERS) * (suffix in TAGGABLE)
    rate, channels = map(rng.choice, CODECS[codec])
    seconds, share = (
        round(rng.uniform(*rng.choice([(0.1, 0.5), (0.5, 3), (0.5, 3)])), 3),
        round(rng.uniform(0.05, 0.95), 3),
    )
    return Case(suffix, codec, rate, channels, seconds, rng.choice(edits), share)


def ffmpeg(*arguments, **options):
    subprocess.run(["ffmpeg", "-v", "error", *map(str, arguments)], check=True, **options)


def encode(case, speech, path, seconds):
    count = round(seconds * case.rate)
    x = np.column_stack([np.resize(speech[999 * channel :], count) for channel in range(case.channels)])
    raw = ["-f", "f32le", "-ar", case.rate, "-ac", case.channels, "-i", "-"]
    first = ["-movflags", "+faststart"] * (case.suffix in BOXED)
    picture = f"-f lavfi -i testsrc=s=32x32:r=10:d={seconds} -c:v mpeg4 -g 5".split() * (case.suffix in FILMS)
    ffmpeg(*raw, *picture, "-c:a", case.codec, *first, path, input=x.astype("<f4").tobytes())
    return path


def edited(case, speech, folder):
    """The input, and the undamaged files whose sound it holds."""
    whole, source = (
        encode(case, speech, folder / f"whole{case.suffix}", case.seconds),
        folder / f"in{case.suffix}",
    )
    data, parts = whole.read_bytes(), [whole]
    if case.edit.startswith("trimmed"):
        start_s = case.share * case.seconds / 2 * ("start" in case.edit)
        start, end = ["-ss", start_s] * bool(start_s), ["-t", case.seconds / 3] * ("end" in case.edit)
        before_input = int(1000 * case.share) % 2  # FFmpeg seeks if it is, and drops packets if it is not
        ffmpeg(*start * before_input, "-i", whole, *start * (not before_input), *end, "-c", "copy", source)
        return source, [source]
    if case.edit == "joined":
        parts.append(encode(case, speech[24_000:], folder / f"second{case.suffix}", 0.5 + case.share))
        data += parts[1].read_bytes()
    elif case.edit == "cut short":
        data = data[: int(case.share * len(data))]
    source.write_bytes(TAGGERS.get(case.edit, bytes)(data))
    one_stream = case.edit == "joined" and case.suffix in HEADERLESS
    tagged_mp3 = case.edit in TAGGERS and case.suffix == ".mp3"  # a tag can make FFmpeg keep the padding
    return source, [source] if one_stream or tagged_mp3 else parts


def slack(case):
    """The padding of a last frame, which FFmpeg may keep and we drop where the file states its length."""
    return 1024 if (case.suffix, case.codec) == (".ogg", "libvorbis") or case.suffix in BOXED else 0


def check(case, speech, folder):
    source, parts = edited(case, speech, folder)
    try:
        wanted = [reference(part) for part in parts]
    except (av.FFmpegError, IndexError, AttributeError):
        wanted = []  # the trim left nothing that FFmpeg itself can read
    try:
        warnings = denoise_file(source, folder / "out.wav", Choices(alpha=0))
    except TvfError as error:
        assert case.edit == "cut short" or not sum(map(len, wanted)), error
        assert "\n" not in str(error) and not (folder / "out.wav").exists()
        return
    y = read(folder / "out.wav")[0]
    if case.edit == "cut short":
        assert case.suffix in UNMEASURED or len(y) == len(wanted[0]), f"not refused: {warnings}"
        wanted, y = [wanted[0][: max(len(y) - 2048, 0)]], y[:-2048]
    start = 0
    for number, x in enumerate(wanted, 1):
        ends = range(start + len(x) - slack(case), start + len(x) + slack(case) + 1)
        sure = x[: len(x) - slack(case)]
        assert len(y) in ends or number < len(wanted), f"{len(y)} samples for {ends}"
        assert np.abs(y[start : start + len(sure)] - sure).max(initial=0) < 1e-4
        start = (
            min(ends, key=lambda end: np.abs(y[end : end + 999] - wanted[-1][:999]).max())
            if wanted[number:]
            else 0
        )
    if case.suffix in FORMATS and len(y) > 2048:  # FFmpeg cannot recognise a bare stream of two frames
        denoise_file(source, same := folder / f"out{case.suffix}", Choices(alpha=0))
        (z, again), rate = read(same), read(folder / "out.wav")[1].rate
        assert len(z) / again.rate >= len(y) / rate - 2048 / rate  # an encoder may take the place of a delay


@pytest.mark.parametrize("seed", range(20))
def test_a_random_file_comes_out_as_ffmpeg_decodes_it(noisy, tmp_path, seed):
    check(case_from(Random(seed)), noisy, tmp_path)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(20, int(os.environ.get("TVF_CASES", "500"))))
def test_many_more_do(noisy, tmp_path, seed):
    check(case_from(Random(seed)), noisy, tmp_path)
