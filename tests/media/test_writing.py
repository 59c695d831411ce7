"""What went in comes out: the picture, the timing, the tags, the layout and the bit rate."""

import json
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile
from media_support import RATE, TAGGERS, linux, names, posix, read, save
from mutagen import flac, id3
from support import needs, run

import tvf
from tvf.errors import TvfError
from tvf.evaluation.metrics import si_sdr
from tvf.media.formats import FORMATS
from tvf.media.tags import read_extras
from tvf.runtime.denoise_file import Choices, denoise_file

TAGS = {"title": "Tïtle 日本", "artist": "A", "album_artist": "B", "track": "7/9", "mood": "calm"}
CHAPTERS = [(0, "One"), (0.75, "Two")]


@pytest.fixture(scope="module")
def stock(tmp_path_factory, noisy):
    """A folder with sound, a picture, a cover, subtitles, and tags with chapters."""
    if not (shutil.which("ffmpeg") and shutil.which("ffprobe")):
        pytest.skip("not installed: ffmpeg")
    folder = tmp_path_factory.mktemp("stock")
    soundfile.write(folder / "sound.wav", noisy[: 2 * RATE], RATE)
    (folder / "words.srt").write_text("1\n00:00:00,200 --> 00:00:01,000\nHello\n", encoding="utf-8")
    tags = "".join(f"{key}={value}\n" for key, value in TAGS.items())
    chapters = "".join(
        f"[CHAPTER]\nTIMEBASE=1/100\nSTART={100 * start:.0f}\nEND={100 * start + 75:.0f}\ntitle={title}\n"
        for start, title in CHAPTERS
    )
    (folder / "tags.txt").write_text(f";FFMETADATA1\n{tags}{chapters}", encoding="utf-8")
    picture = "-f lavfi -i testsrc=s=96x64:r=10:d=2 -pix_fmt yuv420p picture.mp4"
    cover = "-vf scale=640:480,noise=alls=50 -frames 1 cover.png"  # larger than an Ogg page
    run("ffmpeg", *picture.split(), *cover.split(), cwd=folder)
    return folder


@pytest.fixture
def make(stock, tmp_path):
    def made(name, line):
        run("ffmpeg", *line.split(), tmp_path / name, cwd=stock)
        return tmp_path / name

    return made


def probe(path):
    line = "-v error -of json -show_format -show_streams -show_chapters"
    return json.loads(run("ffprobe", *line.split(), path))


def copied(path):
    """The packets of every stream but the sound, with their times."""
    with av.open(path) as container:
        packets = [packet for packet in container.demux() if packet.size and packet.stream.type != "audio"]
        return sorted((p.stream.type, round(float((p.pts or 0) * p.time_base), 3), bytes(p)) for p in packets)


def heard(path, track=0):
    """A sound track as a player lays it out: each frame at its own time, as (samples, channels)."""
    with av.open(path) as container:
        stream, to_float = container.streams.audio[track], av.AudioResampler("dbl")
        x, end = np.zeros((6 * stream.rate, stream.channels)), -stream.rate
        for frame in container.decode(stream):
            start = round((frame.time + 1) * stream.rate)
            start = end if abs(start - end) < stream.rate / 80 else start  # time stamps are rounded
            end = start + frame.samples
            x[start:end] = to_float.resample(frame)[0].to_ndarray().reshape(-1, stream.channels)
    return x


def decoded(path, track):
    with av.open(path) as container:
        to_float = av.AudioResampler("dbl")
        return np.concatenate(
            [to_float.resample(f)[0].to_ndarray()[0] for f in container.decode(audio=track)]
        )


def lag_ms(x, y):
    correlation = np.fft.irfft(np.fft.rfft(y[:, 0]) * np.fft.rfft(x[:, 0]).conj())
    return (np.fft.fftshift(correlation).argmax() - len(x) // 2) * 6000 / len(x)


BOTH = "-i picture.mp4 -i sound.wav"
LATE = "-i picture.mp4 -itsoffset 0.5 -i sound.wav"
GAP = r"-af asetpts=PTS+gte(T\,0.9)*{}/TB"
VIDEOS = {
    "plain.mp4": f"{BOTH} -c:v copy",
    "late.mp4": f"{LATE} -c:v copy",
    "early.mov": "-itsoffset 0.5 -i picture.mp4 -i sound.wav -c:v copy -c:a pcm_s24le",
    "gap.mp4": f"{BOTH} -c:v copy {GAP.format(0.4)}",
    "step.mkv": f"{BOTH} -c:v copy -c:a pcm_s16le {GAP.format(0.05)}",
    "vorbis.mkv": f"{LATE} -c:v copy -c:a libvorbis",
    "late.webm": f"{LATE} -c:v libvpx",
    "camera.avi": f"{BOTH} -c:v mjpeg -c:a libmp3lame",
    "camera.mts": f"{BOTH} -c:v copy -c:a ac3",
}


@pytest.mark.parametrize("name", VIDEOS)
def test_the_picture_is_untouched_and_the_sound_is_in_step(tvf_command, make, tmp_path, name):
    source, target = make(name, VIDEOS[name]), tmp_path / f"out_{name}"
    assert tvf_command("denoise", source, target, "--alpha", 0) == (0, "", "")
    assert copied(target) == copied(source) != []
    x, y = heard(source), heard(target)
    lag = lag_ms(x, y)
    assert abs(lag) <= 1 and si_sdr(x[:, 0], np.roll(y[:, 0], -round(lag * 48))) > 10


@pytest.mark.parametrize(("suffix", "subtitles"), [(".mp4", "mov_text"), (".mkv", "srt")])
def test_every_stream_of_a_film_comes_out(tvf_command, make, tmp_path, suffix, subtitles):
    source = make(
        f"in{suffix}",
        f"{BOTH} -i words.srt -i tags.txt -map 0 -map 1 -map 1 -map 2 -map_metadata 3 -c:v copy -c:s {subtitles} "
        "-c:a:0 alac -c:a:1 aac -ar:a:1 32000 -metadata:s:a:1 language=deu -disposition:a:0 0 -disposition:a:1 default",
    )
    assert tvf_command("denoise", source, target := tmp_path / f"out{suffix}") == (0, "", "")

    def described(path):
        found = probe(path)
        streams = [
            (s["codec_name"], s.get("sample_rate"), s["disposition"]["default"], s["tags"].get("language"))
            for s in found["streams"]
        ]
        return streams, [chapter["tags"]["title"] for chapter in found["chapters"]]

    assert described(target) == described(source)
    assert not subprocess.run(["ffprobe", "-v", "error", target], capture_output=True).stderr
    assert [p for p in copied(target) if p[0] != "data"] == [p for p in copied(source) if p[0] != "data"]
    for track, rate in enumerate((RATE, 32_000)):
        assert abs(lag_ms(heard(source, track), heard(target, track))) <= 1
        x, y = (decoded(path, track)[: 2 * rate] for path in (source, target))
        assert np.std(y) == pytest.approx(np.std(tvf.denoise(x, rate)), rel=0.02) != np.std(x)


def test_a_phone_clip_stays_upright(tvf_command, make, tmp_path):
    source = make("in.mp4", f"{BOTH} -c:v copy")
    data = bytearray(source.read_bytes())
    matrix = data.index(b"tkhd") + 44
    data[matrix : matrix + 20] = np.array([0, 1 << 16, 0, -1 << 16, 0], ">i4").tobytes()
    source.write_bytes(data)
    assert tvf_command("denoise", source, tmp_path / "out.mp4") == (0, "", "")
    assert probe(tmp_path / "out.mp4")["streams"][0]["side_data_list"][0]["rotation"] == -90


def test_joined_camcorder_files_stay_in_step(tvf_command, make, tmp_path):
    source = make("in.mts", VIDEOS["camera.mts"])
    pictures, x = copied(source), heard(source)
    source.write_bytes(source.read_bytes() * 2)
    assert tvf_command("denoise", source, tmp_path / "out.mts", "--alpha", 0) == (0, "", "")
    later_s = copied(tmp_path / "out.mts")[len(pictures)][1] - pictures[0][1]
    with av.open(tmp_path / "out.mts") as container:
        times = [packet.pts * packet.time_base for packet in container.demux(audio=0) if packet.size]
    assert x.any() and later_s == pytest.approx(2, abs=0.05)
    assert times[len(times) // 2] - times[0] == pytest.approx(later_s, abs=0.02)


def test_a_video_format_that_we_cannot_write_becomes_one_with_lossless_sound(tvf_command, make, tmp_path):
    source = make("in.nut", f"{BOTH} -s 128x96 -c:v h263 -c:a flac")
    code, _, error = tvf_command("denoise", source, tmp_path / "out.nut")
    assert code == 0 and "out.mov" in error and "lossless" in error
    assert copied(tmp_path / "out.mov")[-1][2] == copied(source)[-1][2]
    assert probe(tmp_path / "out.mov")["streams"][1]["codec_name"] == "pcm_s16le"


def test_a_picture_that_has_no_place_is_never_dropped_in_silence(tvf_command, refused, make, tmp_path):
    source = make("in.mp4", VIDEOS["plain.mp4"])
    refused("cannot hold the h264 picture", "denoise", source, tmp_path / "out.webm")
    assert "no place for the picture" in tvf_command("denoise", source, tmp_path / "out.wav")[2]


@pytest.fixture(scope="module")
def tagged(stock):
    line = (
        "-i sound.wav -i tags.txt -i cover.png -map 0 -map 2 -map_metadata 1 -c:v copy -b:a 192k tagged.mp3"
    )
    run("ffmpeg", *line.split(), cwd=stock)
    return stock / "tagged.mp3"


@pytest.mark.parametrize("suffix", [".mp3", ".flac", ".ogg", ".opus", ".m4b", ".aiff", ".mka"])
def test_tags_cover_and_chapters_are_kept(tvf_command, tagged, stock, tmp_path, suffix):
    """There, and in a second pass through the same format."""
    first, second = tmp_path / f"first{suffix}", tmp_path / f"second{suffix}"
    assert tvf_command("denoise", tagged, first) == tvf_command("denoise", first, second) == (0, "", "")
    found = probe(second)
    tags = found["streams"][0].get("tags", {}) | found["format"].get("tags", {})
    assert TAGS.items() <= {key.lower(): value for key, value in tags.items()}.items()
    assert [
        (float(chapter["start_time"]), chapter["tags"]["title"]) for chapter in found["chapters"]
    ] == CHAPTERS
    assert [data for kind, _, data in copied(second) if kind == "video"] == [
        (stock / "cover.png").read_bytes()
    ]


def test_one_warning_names_all_that_has_no_place(tvf_command, tagged, tmp_path):
    code, _, error = tvf_command("denoise", tagged, tmp_path / "out.wav")
    assert code == 0 and error.endswith("no place for the cover art, the tags (album_artist, mood)\n")
    assert len(error.splitlines()) == 1 and len(probe(tmp_path / "out.wav")["chapters"]) == 2


@pytest.mark.parametrize("by_way_of", [".wav", ".flac"])
def test_the_broadcast_time_stamp_is_kept(tvf_command, make, tmp_path, by_way_of):
    source = make("in.wav", "-i sound.wav -write_bext 1 -metadata time_reference=5760000000")
    assert tvf_command("denoise", source, tmp_path / f"middle{by_way_of}") == (0, "", "")
    assert tvf_command("denoise", tmp_path / f"middle{by_way_of}", tmp_path / "out.wav") == (0, "", "")
    assert probe(tmp_path / "out.wav")["format"]["tags"]["time_reference"] == "5760000000"
    assert "time stamp" in tvf_command("denoise", source, tmp_path / "out.w64")[2]


@pytest.mark.parametrize(
    ("layout", "suffixes"),
    [
        ("5.1", ".ogg .wav .opus .m4a .flac"),
        ("5.0", ".opus .aiff .ogg"),
        ("FL+FR+LFE", ".flac .caf .wav"),
    ],
)
def test_each_channel_stays_with_its_speaker(tvf_command, make, tmp_path, layout, suffixes):
    """Through one format after another. Each channel has a pitch of its own."""
    pitches = [40 + 10 * channel for channel in range(av.AudioLayout(layout).nb_channels)]
    tones = "|".join(f"sin(2*PI*{pitch}*t)/4" for pitch in pitches)
    path = make("in.wav", f"-f lavfi -i aevalsrc={tones}:c={layout}:d=0.5:s={RATE}")
    for suffix in suffixes.split():
        assert tvf_command("denoise", path, path := tmp_path / f"out{suffix}", "--alpha", 0) == (0, "", "")
        assert np.abs(np.fft.rfft(heard(path), axis=0)).argmax(axis=0) / 6 == pytest.approx(pitches, abs=2)
        with av.open(path) as container:
            assert container.streams.audio[0].layout.name == av.AudioLayout(layout).name


@pytest.mark.parametrize(
    ("suffix", "own", "asked"), [(".mp3", 320, 48), (".m4a", 160, 48), (".opus", 24, 128), (".ogg", 192, 64)]
)
def test_the_bit_rate_is_the_inputs_unless_one_is_given(tvf_command, make, tmp_path, suffix, own, asked):
    source, target = make(f"in{suffix}", f"-i sound.wav -b:a {own}k"), tmp_path / f"out{suffix}"
    for flags, wanted in (([], own), (["--bitrate", f"{asked}k"], asked)):
        assert tvf_command("denoise", source, target, "--overwrite", *flags) == (0, "", "")
        with av.open(target) as container:
            kbps = sum(packet.size for packet in container.demux()) * 8 / 2000
        assert kbps == pytest.approx(wanted, rel=0.2)


def test_format_resamples_where_it_must_and_says_so(tvf_command, make, tmp_path):
    source = make("in.wav", "-i sound.wav -ar 44100")
    code, _, error = tvf_command("denoise", source, tmp_path / "out", "--format", "opus")
    assert code == 0 and "now at 48000 Hz" in error
    assert soundfile.info(tmp_path / "out" / "in.opus").frames == 2 * RATE


@pytest.mark.parametrize(
    ("suffix", "subtype", "rate", "channels"),
    [
        (".wav", "PCM_U8", 8000, 1),
        (".wav", "ULAW", 8000, 1),
        (".wav", "PCM_16", 44_100, 2),
        (".wav", "PCM_24", 96_000, 6),
        (".wav", "PCM_32", 192_000, 1),
        (".WAV", "FLOAT", 48_000, 2),
        (".wav", "DOUBLE", 22_050, 1),
        (".flac", "PCM_24", 44_100, 2),
        (".aiff", "PCM_16", 32_000, 1),
    ],
)
def test_lossless_files_keep_their_layout_and_alpha_zero_keeps_every_bit(
    tvf_command, tmp_path, noisy, suffix, subtype, rate, channels
):
    source, target = tmp_path / f"in{suffix}", tmp_path / f"out{suffix}"
    soundfile.write(source, np.outer(noisy[:50_001], np.linspace(0.9, 0.3, channels)), rate, subtype)
    for alpha in (1, 0):
        assert tvf_command("denoise", source, target, "--alpha", alpha, "--overwrite") == (0, "", "")
        (x, _), (y, after) = read(source), read(target)
        assert (after.rate, after.subtype, y.shape) == (rate, subtype, x.shape)
        assert np.array_equal(x, y) == (alpha == 0)


@needs("ffmpeg")
@pytest.mark.parametrize(
    ("suffix", "rate"),
    [(".ogg", 44_100), (".opus", 48_000), (".mp3", 44_100), (".mp3", 16_000), (".m4a", 44_100)],
)
def test_lossy_files_keep_their_length_and_timing(tvf_command, refused, tmp_path, noisy, suffix, rate):
    source, target = tmp_path / f"in{suffix}", tmp_path / f"out{suffix}"
    run(
        "ffmpeg",
        "-i",
        save(tmp_path / "in.wav", noisy[: 2 * RATE]),
        "-ar",
        rate,
        "-ac",
        2,
        "-movflags",
        "+faststart",
        source,
    )
    assert tvf_command("denoise", source, target) == (0, "", "")
    (x, _), (y, after) = read(source), read(target)
    assert (after.rate, y.shape) == (rate, x.shape)
    assert len(x) == pytest.approx(2 * rate, abs=rate / 1000)
    assert si_sdr(tvf.denoise(x, rate)[:, 0], y[:, 0]) > 12

    source.write_bytes(source.read_bytes()[: source.stat().st_size * 2 // 3])
    refused("truncated", "denoise", source, tmp_path / "cut.wav")


@pytest.mark.parametrize("length", [0, 1, 100])
def test_tiny_files(tvf_command, tmp_path, noisy, length):
    soundfile.write(tmp_path / "in.wav", noisy[:length], 44_100)
    assert tvf_command("denoise", tmp_path / "in.wav", tmp_path / "out.wav")[0] == 0
    assert soundfile.info(tmp_path / "out.wav").frames == length


def test_limiting_and_repairs_are_announced(tvf_command, tmp_path, noisy):
    loud = noisy * 8
    loud[100] = np.nan
    soundfile.write(tmp_path / "in.wav", loud, 48_000, "FLOAT")
    code, _, error = tvf_command("denoise", tmp_path / "in.wav", tmp_path / "out.flac")
    assert (code, "turned down" in error, "1 NaN" in error) == (0, True, True)
    assert np.count_nonzero(np.abs(read(tmp_path / "out.flac")[0]) > 0.9999) < 3


@pytest.mark.parametrize(("suffix", "tag"), [(".wav", "id3v2"), (".aiff", "id3v2"), (".mp3", "ape")])
def test_a_tag_in_an_odd_place_is_kept(tvf_command, tmp_path, noisy, suffix, tag):
    source, target = save(tmp_path / f"in{suffix}", noisy[:9001]), tmp_path / f"out{suffix}"
    source.write_bytes(TAGGERS[tag](source.read_bytes()))
    assert tvf_command("denoise", source, target) == (0, "", "")
    assert len(read(target)[0]) == 9001 and read_extras(target).tags == {"title": "Take 1"}


@contextmanager
def largest_file(size):
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@posix
@pytest.mark.parametrize("suffix", [".ogg", ".flac", ".wav", ".aiff", ".opus", ".mp3", ".m4a", ".mka", ".wv"])
def test_an_output_that_just_fails_to_fit_is_an_error(tmp_path, noisy, suffix):
    source, target = save(tmp_path / "in.wav", noisy[:RATE]), tmp_path / f"out{suffix}"
    denoise_file(source, target, Choices())
    size = target.stat().st_size
    target.unlink()
    for short in (1, 100, 600, 2500, size - 10):
        with pytest.raises(TvfError, match="writing failed|cannot write"), largest_file(size - short):
            denoise_file(source, target, Choices())
        assert names(tmp_path) == ["in.wav"]


@pytest.mark.parametrize("suffix", FORMATS)
def test_every_format_can_be_written_and_read(tvf_command, tmp_path, noisy, suffix):
    target = tmp_path / f"out{suffix}"
    assert tvf_command("denoise", save(tmp_path / "in.wav", noisy[:9000]), target) == (0, "", "")
    assert 9000 <= len(read(target)[0]) <= 9000 + 2 * 1152
    assert len(names(tmp_path)) == 2 and b"tvf:" not in target.read_bytes()


@pytest.mark.parametrize("suffix", [".flac", ".ogg", ".mp3", ".m4a"])
def test_no_samples_are_refused_where_the_format_needs_some(tmp_path, suffix):
    target = tmp_path / f"out{suffix}"
    try:
        denoise_file(save(tmp_path / "in.wav", np.zeros(0)), target, Choices())
    except TvfError as error:
        assert "no samples" in str(error)
    else:
        assert soundfile.info(target).frames == 0


@pytest.mark.parametrize(
    "source", sorted((Path(__file__).parent / "released").iterdir()), ids=lambda p: p.name
)
def test_an_output_of_an_earlier_release_is_read_and_its_digest_dropped(tvf_command, tmp_path, source):
    assert b"tvf:" in source.read_bytes()
    for target in (tmp_path / source.name, tmp_path / "out.mka"):
        assert tvf_command("denoise", source, target) == (0, "", "")
        assert read_extras(target).tags == {"title": "Take 1"} and b"tvf:" not in target.read_bytes()
    for path in (source, tmp_path / source.name):
        x, recording = read(path)
        assert len(x) == recording.rate // 4


def test_id3_frames_that_ffmpeg_does_not_know_are_kept_beside_an_ape_tag(tvf_command, tmp_path, noisy):
    source = save(tmp_path / "in.mp3", noisy[:9000])
    source.write_bytes(TAGGERS["ape"](source.read_bytes()))
    frames = [id3.POPM(email="a@example.org", rating=200), id3.TPE1(id3.Encoding.UTF8, ["A", "B"])]
    tag = id3.ID3()
    for frame in (*frames, id3.COMM(id3.Encoding.UTF8, "eng", "iTunSMPB", "the old delay")):
        tag.add(frame)
    tag.save(source)
    assert tvf_command("denoise", source, tmp_path / "out.mp3") == (0, "", "")
    kept = id3.ID3(tmp_path / "out.mp3")
    assert sorted(kept) == ["POPM:a@example.org", "TIT2", "TPE1"]
    assert [kept[frame.HashKey] for frame in frames] == frames


@pytest.mark.parametrize("suffix", [".mp3", ".aiff", ".ogg", ".m4a"])
def test_two_covers_with_no_title_are_both_kept(tvf_command, stock, tmp_path, noisy, suffix):
    file = flac.FLAC(source := save(tmp_path / "in.flac", noisy[:9000]))
    for kind in (id3.PictureType.COVER_FRONT, id3.PictureType.COVER_BACK):
        file.add_picture(cover := flac.Picture())
        cover.type = kind
        cover.mime = "image/png"
        cover.data = (stock / "cover.png").read_bytes()
    file.save()
    assert tvf_command("denoise", source, tmp_path / f"out{suffix}") == (0, "", "")
    assert len(read_extras(tmp_path / f"out{suffix}").covers) == 2


def test_flac_keeps_repeated_tags_and_the_blocks_of_applications(tvf_command, tmp_path, noisy):
    file = flac.FLAC(source := save(tmp_path / "in.flac", noisy[:9000]))
    file["ARTIST"] = ["A", "B"]
    file.metadata_blocks.append(block := flac.MetadataBlock(b"testdata"))
    block.code = 2
    file.save()
    assert tvf_command("denoise", source, tmp_path / "out.flac") == (0, "", "")
    kept = flac.FLAC(tmp_path / "out.flac")
    assert kept["ARTIST"] == ["A", "B"] and b"testdata" in [each.write() for each in kept.metadata_blocks]


def test_a_chunk_of_another_program_is_kept_or_named(tvf_command, tmp_path, noisy):
    source = save(tmp_path / "in.wav", noisy[:9000])
    source.write_bytes(source.read_bytes() + b"iXML\4\0\0\0<a/>")
    assert tvf_command("denoise", source, tmp_path / "out.wav") == (0, "", "")
    assert read_extras(tmp_path / "out.wav").chunks == [(b"iXML", b"<a/>")]
    assert "no place for the chunks (iXML)" in tvf_command("denoise", source, tmp_path / "out.flac")[2]


@linux
def test_memory_does_not_grow_with_the_length_of_sound_or_video(make, tmp_path, noisy):
    """The longer sound is 14 MB as stored. The longer video holds 46 MB of picture, and 61 MB of floats."""
    clip = make("clip.mkv", f"{BOTH} -s 160x120 -c:v rawvideo -pix_fmt yuv420p -c:a pcm_s16le -ac 1")
    films = [make(f"{count}.mkv", f"-stream_loop {count - 1} -i {clip} -c copy") for count in (8, 80)]
    sounds = [tmp_path / "1.wav", tmp_path / "15.wav"]
    for path in sounds:
        soundfile.write(path, np.resize(noisy, int(path.stem) * 60 * 8000), 8000)
    code = (
        "import sys; from pathlib import Path; from tvf.runtime.denoise_file import Choices, denoise_file\n"
        "for path in map(Path, sys.argv[1:]):\n"
        "    denoise_file(path, path.with_stem('out'), Choices(model='plus'))\n"
        "    print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    tvf.denoise(np.zeros(9), RATE, model="plus")  # compile first
    peaks_kb = [int(peak) for peak in run(sys.executable, "-c", code, *sounds, *films).split()]
    assert soundfile.info(tmp_path / "out.wav").frames == 15 * 60 * 8000
    assert (tmp_path / "out.mkv").stat().st_size == pytest.approx(films[1].stat().st_size, rel=0.01)
    assert peaks_kb[1] < min(400_000, peaks_kb[0] + 5000) and peaks_kb[3] < peaks_kb[2] + 8000
