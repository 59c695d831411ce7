"""Unfinished, joined and cut files: all that is there is read, and what is gone is not passed over."""

import io
import re
import struct

import numpy as np
import pytest
import soundfile
from media_support import RATE, read, reference, save
from mutagen.ogg import OggPage
from support import needs, run

from tvf.errors import TvfError
from tvf.media.containers import WAV, Excerpt, check_whole, wav_format
from tvf.media.formats import Report
from tvf.media.reading import open_audio, read_mono, read_wav
from tvf.project import ASSETS

UPDATE_HEADER = 0x1060  # libsndfile's command


@pytest.fixture(scope="module")
def second(noisy):
    return np.rint(noisy[:RATE].astype(float) * 2**15) / 2**15


def encoded(x, rate=RATE, **options):
    soundfile.write(file := io.BytesIO(), x, rate, **{"format": "WAV"} | options)
    return bytearray(file.getvalue())


def read_bytes(tmp_path, data):
    """The samples of a file with these bytes, its description, and the warnings."""
    (tmp_path / "file").write_bytes(data)
    with open_audio(tmp_path / "file", report := Report()) as recording:
        return np.concatenate(list(recording.blocks)), recording, report.notes


def page_starts(data):
    return [match.start() for match in re.finditer(b"OggS", data)]


@pytest.mark.parametrize("updated_at", [0, 20_000])
@pytest.mark.parametrize("kind", ["WAV", "WAVEX", "RF64", "W64", "AIFF", "CAF", "AU"])
def test_a_recorder_that_died_loses_nothing(tmp_path, second, kind, updated_at):
    with soundfile.SoundFile(tmp_path / "live", "w", RATE, 1, "PCM_16", format=kind) as recorder:
        recorder.write(second[:updated_at])
        soundfile._snd.sf_command(recorder._file, UPDATE_HEADER, soundfile._ffi.NULL, 0)
        recorder.write(second[updated_at:])
        recorder.flush()
        x, _, notes = read_bytes(tmp_path, (tmp_path / "live").read_bytes())
    assert np.array_equal(x[:, 0], second) and "never finished" in notes[0]


@pytest.mark.parametrize("excess", [36, 44])
def test_a_size_that_counts_the_header_is_no_truncation(tmp_path, second, excess):
    data = encoded(second)
    data[40:44] = struct.pack("<I", 2 * RATE + excess)
    x, _, notes = read_bytes(tmp_path, data)
    assert np.array_equal(x[:, 0], second) and not notes
    assert sum(map(len, read_wav(io.BytesIO(data), Report()).blocks)) == RATE


@pytest.mark.parametrize(
    "trailer",
    [
        b"TAG" + bytes(125),
        bytes(5000),
        b"iXML\xe8\3\0\0" + b"\x99" * 1000,
        b"LIST\xff\xff\0\0" + b"\x99" * 900,
    ],
)
def test_what_follows_a_finished_wav_file_is_not_sound(tmp_path, second, trailer):
    x, _, notes = read_bytes(tmp_path, encoded(second) + trailer)
    assert len(x) == RATE and not notes
    assert sum(map(len, read_wav(io.BytesIO(encoded(second) + trailer), Report()).blocks)) == RATE


def test_a_pipe_is_read_past_a_stale_size_and_refused_when_short(second):
    data = encoded(second)
    with pytest.raises(TvfError, match="--salvage"):
        list(read_wav(io.BytesIO(data[:-1000]), Report()).blocks)
    data[40:44] = struct.pack("<I", 20_000)
    assert np.array_equal(np.concatenate(list(read_wav(io.BytesIO(data), Report()).blocks))[:, 0], second)


def test_a_wav_header_for_over_four_gigabytes_is_rf64(tmp_path):
    size = 5 * 2**30
    head = WAV.header(b"RIFF....WAVE", [wav_format("PCM_16", RATE, 2, ())], size)
    assert head[:4] == b"RF64" and struct.unpack_from("<QQQ", head, 20) == (
        len(head) + size - 8,
        size,
        size // 4,
    )


@pytest.mark.parametrize(
    "options", [{}, {"format": "FLAC"}, {"format": "OGG"}, {"format": "OGG", "subtype": "OPUS"}], ids=str
)
def test_joined_files_are_read_to_the_end(tmp_path, second, options):
    one = read_bytes(tmp_path, data := encoded(second, **options))[0]
    x, _, notes = read_bytes(tmp_path, data * 3)
    assert np.array_equal(x, np.tile(one, (3, 1))) and not notes


def test_links_that_differ_get_the_highest_rate_and_the_most_channels(tmp_path):
    def tone(rate):
        return 0.3 * np.sin(2 * np.pi * 500 * np.arange(rate) / rate)

    left = encoded(np.outer(tone(RATE), [1, 0]), format="OGG")
    x, whole, notes = read_bytes(tmp_path, encoded(tone(16_000), 16_000, format="OGG", subtype="OPUS") + left)
    assert (whole.rate, x.shape) == (RATE, (2 * RATE, 2)) and "differ" in notes[0]
    wanted = np.concatenate([np.outer(tone(RATE), [1, 1]), np.outer(tone(RATE), [1, 0])])
    assert np.std(x - wanted) < 0.02


@pytest.mark.parametrize("codec", ["VORBIS", "OPUS"])
def test_ogg_needs_no_end_mark_but_every_page(tmp_path, second, codec):
    data = encoded(np.tile(second, 4), format="OGG", subtype=codec)
    starts, whole = page_starts(data), read_bytes(tmp_path, data)[0]
    x, _, notes = read_bytes(tmp_path, data[: starts[-1]])
    assert len(x) > 2.5 * RATE and np.array_equal(x, whole[: len(x)]) and "no end mark" in notes[0]
    with pytest.raises(TvfError, match="page is missing"):
        read_bytes(tmp_path, data[: starts[3]] + data[starts[4] :])


MADE_BY_FFMPEG = {
    "a.mp3": [],
    "a.aac": [],
    "a.wma": [],
    "a.wv": [],
    "a.ac3": [],
    "a.mka": [],
    "a.webm": [],
    "a.avi": [],
    "a.mts": [],
    "a.caf": [],
    "a.w64": [],
    "a.au": [],
    "a.flac": [],
    "a.opus": ["-page_duration", 100_000],
    "a.m4a": ["-movflags", "+faststart"],
    "rf64.wav": ["-rf64", "always"],
    "mp3.wav": ["-c:a", "libmp3lame", "-q:a", 4],
    "adpcm.wav": ["-c:a", "adpcm_ms"],
}


@pytest.fixture(scope="module")
def made(tmp_path_factory, second):
    """A folder with two seconds of sound in each of those formats."""
    folder = tmp_path_factory.mktemp("made")
    outputs = [word for name, options in MADE_BY_FFMPEG.items() for word in (*options, name)]
    run("ffmpeg", "-i", "-", *outputs, input=encoded(np.tile(second, 2)), cwd=folder)
    return folder


@needs("ffmpeg")
def test_a_folder_run_takes_all_that_has_sound_and_names_the_rest(tvf_command, made, tmp_path):
    source = tmp_path / "in"
    source.mkdir()
    for name in MADE_BY_FFMPEG:
        (source / name).write_bytes((made / name).read_bytes())
    (source / "no suffix").write_bytes((made / "a.mp3").read_bytes())
    (source / "list.m3u").write_text(
        "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\na.mp3\n#EXT-X-ENDLIST\n", encoding="utf-8"
    )
    (source / "noise.bin").write_bytes(np.random.default_rng(0).bytes(50_000))
    code, output, error = tvf_command("denoise", source, tmp_path / "out")
    count = len(MADE_BY_FFMPEG) + 1
    assert (code, output) == (0, f"Denoised {count} of {count} files.\n")
    assert re.search("skipped 2 files.*list.m3u.*noise.bin", error)
    assert re.search("a.wma: written as .*a.wma.flac .*lossless", error)
    lengths = [len(read(path)[0]) for path in (tmp_path / "out").iterdir()]
    assert lengths == pytest.approx([2 * RATE] * count, abs=0.07 * RATE)


@needs("ffmpeg")
def test_joined_mp3_files_are_gapless(made, tmp_path):
    assert len(read_bytes(tmp_path, (made / "a.mp3").read_bytes() * 2)[0]) == 4 * RATE


def test_the_pauses_of_a_phone_call_keep_their_length(tmp_path):
    speech, no_data = b"\x3c" + bytes(31), b"\x7c"  # AMR frames, of 160 samples each
    assert len(read_bytes(tmp_path, b"#!AMR\n" + speech * 20 + no_data * 10 + speech * 20)[0]) == 50 * 160


@needs("ffmpeg")
@pytest.mark.parametrize(
    ("name", "fault"),
    [(name, "cut") for name in MADE_BY_FFMPEG if name not in ("a.ac3", "a.mts")]
    + [(name, "hole") for name in ("a.mp3", "a.aac", "a.m4a", "a.flac", "a.opus", "a.mka")],
)
def test_lost_sound_is_refused_until_salvaged(tvf_command, refused, made, tmp_path, name, fault):
    data = (made / name).read_bytes()
    rest = (
        np.random.default_rng(0).bytes(1500) + data[len(data) * 3 // 4 + 1500 :] if fault == "hole" else b""
    )
    (tmp_path / name).write_bytes(data[: len(data) * 3 // 4] + rest)
    refused("--salvage", "denoise", tmp_path / name, tmp_path / "out.flac")
    assert not (tmp_path / "out.flac").exists()
    code, _, error = tvf_command("denoise", tmp_path / name, tmp_path / "out.flac", "--salvage")
    assert code == 0 and "took what is there" in error
    assert len(read(tmp_path / "out.flac")[0]) >= RATE


@needs("ffmpeg")
@pytest.mark.parametrize(
    ("suffix", "cut"), [(".ogg", "-ss 1.3"), (".flac", "-ss 1.3"), (".flac", "-ss 0.5 -t 1")]
)
def test_a_file_trimmed_without_encoding_is_what_ffmpeg_decodes(tvf_command, tmp_path, noisy, suffix, cut):
    whole, source = save(tmp_path / f"whole{suffix}", noisy), tmp_path / f"in{suffix}"
    run("ffmpeg", *cut.split(), "-i", whole, "-c", "copy", source)
    code, _, error = tvf_command("denoise", source, tmp_path / "out.wav", "--alpha", 0)
    assert code == 0 and ("trimmed" in error) == ("-t" in cut)
    np.testing.assert_allclose(read(tmp_path / "out.wav")[0], reference(source), atol=2e-5)
    np.testing.assert_allclose(read_mono(source), reference(source)[:, 0], atol=1e-6)


@needs("ffmpeg")
def test_a_damaged_flac_file_never_passes_for_a_trimmed_one(tmp_path, noisy):
    run("ffmpeg", "-i", save(tmp_path / "in.wav", noisy[:RATE]), path := tmp_path / "in.flac")
    data = path.read_bytes()
    for at in range(9000, len(data), 3001):
        for damaged in (
            data[:at],
            data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :],
            data[:at] + data[at + 700 :],
        ):
            path.write_bytes(damaged)
            with pytest.raises(TvfError, match="truncated|damaged|none of its flac"):
                read(path)


@pytest.mark.parametrize("length", [100, 3000, 9000, 20_000])
def test_vorbis_on_one_page_has_its_exact_length(tmp_path, noisy, length):
    assert len(read(save(tmp_path / "in.ogg", noisy[:length]))[0]) == length


def test_training_data_keeps_libsndfiles_vorbis_samples():
    path = ASSETS / "sample" / "noise" / "hum.ogg"
    assert np.array_equal(read_mono(path), soundfile.read(path)[0].astype(np.float32))


@pytest.mark.parametrize("subtype", ["PCM_S8", "PCM_16", "PCM_24"])
def test_flac_keeps_its_depth(tmp_path, noisy, subtype):
    x, recording = read(path := save(tmp_path / "in.flac", noisy[:9000], subtype=subtype))
    assert recording.subtype == subtype and np.array_equal(x[:, 0], soundfile.read(path)[0])


def test_an_ogg_stream_with_no_end_mark_keeps_its_length(tmp_path, second):
    data = encoded(second[:40_001], format="OGG", subtype="OPUS")
    last = page_starts(data)[-1]
    page = OggPage(io.BytesIO(data[last:]))
    page.last = False
    x, _, notes = read_bytes(tmp_path, data[:last] + page.write())
    assert len(x) == 40_001 and "no end mark" in notes[0]


@needs("ffmpeg")
def test_joined_mp4_and_wavpack_files_are_read_to_the_end(made, tmp_path):
    for name in ("a.m4a", "a.wv"):
        assert len(read_bytes(tmp_path, (made / name).read_bytes() * 2)[0]) == 4 * RATE


def test_an_avi_file_is_checked_past_its_first_gigabyte():
    first = b"RIFF\x10\0\0\0AVI LIST\4\0\0\0movi"
    check_whole(Excerpt(io.BytesIO(first + first.replace(b"AVI ", b"AVIX"))), Report())
    with pytest.raises(TvfError, match="promises 284 bytes, and 48 are there"):
        check_whole(Excerpt(io.BytesIO(first + b"RIFF\xff\0\0\0AVIXLIST\xf0\0\0\0movi")), Report())


@pytest.mark.parametrize("suffix", [".wav", ".flac", ".ogg", ".mp3"])
def test_no_library_calls_back_into_python_for_an_ordinary_file(monkeypatch, tmp_path, second, suffix):
    """Ctrl-C is lost inside such a call, and the library takes the failed read for the end of the file."""
    monkeypatch.setattr(Excerpt, "tell", lambda _: pytest.fail("a library was given a Python file"))
    monkeypatch.setattr(Excerpt, "seekable", Excerpt.tell)
    assert len(read_mono(save(tmp_path / f"in{suffix}", second))) == RATE
