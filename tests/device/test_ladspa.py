"""The LADSPA plug-in, in FFmpeg, in a host of our own and in a private PipeWire."""

import json
import os
import re
import subprocess
import time
from contextlib import contextmanager
from functools import cache
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest
import soundfile
import soxr
from device_support import HERE, STRICT
from support import ROOT, needs, run

import tvf
from tvf.device.export_c import build_line, c_files, write_together
from tvf.runtime.engine import load_engine

pytestmark = [
    needs("cc", "nm"),
    pytest.mark.skipif(not Path("/usr/include/ladspa.h").exists(), reason="not installed: ladspa-sdk"),
]


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """Gives the folder of a model's plug-in, built by its own build line with every warning on."""

    @cache
    def build(name):
        folder = tmp_path_factory.mktemp(name) / 'tvf_x "é" $library'
        write_together(c_files(name, folder, ladspa=True))
        run(*build_line("tvf").split(), *STRICT, cwd=folder)
        return folder

    return build


def stereo(noisy, rate, frames=40):
    """Two different channels."""
    x = np.column_stack([noisy[20_000:], noisy[:-20_000]])[: frames * 512]
    return soxr.resample(x, 48_000, rate)


def latency(name, rate):
    return load_engine(name, rate).block - 1


def ffmpeg(folder, x, filters, rate=48_000):
    raw = ["-f", "f32le", "-ar", str(rate), "-ac", str(x.shape[1])]
    command = ["ffmpeg", "-v", "error", *raw, "-i", "-", "-af", filters, "-f", "f32le", "-"]
    return subprocess.run(command, input=x.tobytes(), cwd=folder, capture_output=True)


@needs("ffmpeg")
@pytest.mark.parametrize(
    ("name", "rate"),
    [*product(["plus", "live"], [16_000, 44_100, 48_000, 96_000]), ("paper", 48_000)],
)
@pytest.mark.parametrize(("label", "block"), [("mono", 513), ("stereo", 37)])
def test_ffmpeg_gives_what_python_does_at_the_sounds_rate(built, noisy, name, rate, label, block):
    x = stereo(noisy, rate)
    plugin = f"ladspa=file=./tvf_ladspa.so:plugin=tvf_{label}:controls=c0=0.8"
    done = ffmpeg(built(name), x, f"asetnsamples=n={block}:p=0,{plugin}", rate)
    silence, y = np.split(np.frombuffer(done.stdout, np.float32).reshape(x.shape), [latency(name, rate)])
    assert not silence.any()
    wanted = tvf.denoise(x, rate, alpha=0.8, model=name, link=label == "stereo")
    np.testing.assert_allclose(y, wanted[: len(y)], atol=2e-5)


@needs("ffmpeg")
def test_a_model_with_two_ears_has_no_mono_plugin(built, noisy):
    folder = built("binaural")
    assert ffmpeg(folder, stereo(noisy, 48_000), "ladspa=file=./tvf_ladspa.so:plugin=tvf_mono").returncode
    configuration = (folder / "tvf_pipewire.conf").read_text(encoding="utf-8")
    assert "label = tvf_stereo" in configuration and "audio.channels = 2" in configuration


@needs("ffmpeg")
@pytest.mark.parametrize("name", ["live", "plus", "binaural"])
def test_the_guides_ffmpeg_line_takes_the_reported_latency_out(built, noisy, name):
    guide, folder = (ROOT / "docs/plugin.md").read_text(encoding="utf-8"), built(name)
    assert build_line("tvf") in guide
    x = stereo(noisy, 44_100, 60)[: 50 * load_engine(name, 44_100).frame]
    soundfile.write(folder / "in.wav", x, 44_100, "FLOAT")
    run(*re.search(r"^ffmpeg .*out\.wav$", guide, re.MULTILINE)[0].split(), cwd=folder)
    wanted = tvf.denoise(x, 44_100, alpha=0.8, model=name)
    np.testing.assert_allclose(soundfile.read(folder / "out.wav")[0], wanted, atol=1e-4)


@needs("ffmpeg")
@pytest.mark.parametrize(
    ("name", "rate", "cause"), [("paper", 44_100, "of 48000 Hz"), ("live", 384_000, "from 8000 to 192000 Hz")]
)
def test_a_rate_that_the_model_cannot_take_is_refused_with_the_reason(built, noisy, name, rate, cause):
    done = ffmpeg(built(name), noisy[:4410, None], "ladspa=file=./tvf_ladspa.so:plugin=tvf_mono", rate)
    assert done.returncode
    assert f"needs a sample rate {cause}, got {rate}" in done.stderr.decode()


# At 18,750 Hz the top section lies just at its limit, and at 100 kHz the window needs the longest ring.
@pytest.mark.parametrize(
    ("name", "rate"),
    [("plus", 8_000), ("live", 11_025), ("plus", 18_750), ("live", 100_000), ("plus", 192_000)],
)
def test_it_works_in_place_allocates_nothing_and_survives_what_it_is_fed(built, noisy, name, rate):
    folder, x = built(name), stereo(noisy, rate, 30)
    x[[500, 1000, 2000], [0, 1, 0]] = np.nan, np.inf, 1e30
    run("cc", HERE / "ladspa_host.c", "./tvf_ladspa.so", "-o", "host", cwd=folder)
    done = subprocess.run(["./host", str(rate)], input=x.T.tobytes(), cwd=folder, capture_output=True)
    assert (done.returncode, int(done.stderr)) == (0, latency(name, rate))
    y = np.frombuffer(done.stdout, np.float32).reshape(2, -1).T[latency(name, rate) :]
    np.testing.assert_allclose(y, tvf.denoise(x, rate, model=name)[: len(y), ::-1], atol=2e-5)


def test_a_prefix_gives_the_plugin_labels_and_numbers_of_its_own(built, tvf_command, tmp_path):
    code, printed, _ = tvf_command("export-c", tmp_path, "--model", "live", "--ladspa", "--prefix", "mine")
    assert code == 0
    run(*printed.splitlines()[-1].split(), cwd=tmp_path)
    libraries = [built("live") / "tvf_ladspa.so", tmp_path / "mine_ladspa.so"]
    visible = run("nm", "--dynamic", "--defined-only", libraries[1]).decode()
    assert re.findall(r" T ([a-z]\w+)", visible) == ["ladspa_descriptor"]
    listed = "".join(run("analyseplugin", "-l", library).decode() for library in libraries)
    numbers = dict(line.split()[:2] for line in listed.splitlines())
    assert list(numbers) == ["tvf_mono", "tvf_stereo", "mine_mono", "mine_stereo"]
    assert len(set(numbers.values())) == 4
    assert "label = mine_mono" in (tmp_path / "mine_pipewire.conf").read_text(encoding="utf-8")


def eventually(action):
    """The first result of `action` that is true."""
    for _ in range(300):
        if result := action():
            return result
        time.sleep(0.1)
    pytest.fail("PipeWire never got there")


@contextmanager
def private_pipewire(configuration):
    """A server with its own socket and settings, and no D-Bus or device. Gives a way to start its clients."""
    with TemporaryDirectory() as home:  # short, since a socket's path has a limit
        (folder := Path(home, "pipewire/pipewire.conf.d")).mkdir(parents=True)
        (folder / configuration.name).write_bytes(configuration.read_bytes())
        places = dict.fromkeys(("HOME", "XDG_CONFIG_HOME", "XDG_RUNTIME_DIR", "PIPEWIRE_RUNTIME_DIR"), home)
        buses = dict.fromkeys(
            ("DBUS_SESSION_BUS_ADDRESS", "DBUS_SYSTEM_BUS_ADDRESS"), f"unix:path={home}/none"
        )
        environment, started = {"PATH": os.environ["PATH"], **places, **buses}, []

        def start(*command):
            started.append(subprocess.Popen(command, env=environment, stdout=subprocess.PIPE))
            return started[-1]

        try:
            start("pipewire")
            eventually(Path(home, "pipewire-0").exists)
            yield start
        finally:
            for process in reversed(started):
                process.kill()
                process.wait()
                process.stdout.close()


def nodes(start):
    objects = json.loads(start("pw-dump").communicate()[0])
    found = [each["info"]["props"] for each in objects if each["type"].endswith(":Node")]
    return {props["node.name"]: props for props in found}


@needs("pipewire", "pw-dump")
def test_pipewire_offers_the_microphone_and_still_starts_without_the_plugin(built, tmp_path):
    with private_pipewire(built("live") / "tvf_pipewire.conf") as start:
        assert eventually(lambda: nodes(start).get("tvf_microphone"))["media.class"] == "Audio/Source"
    write_together(c_files("live", tmp_path, ladspa=True))
    with private_pipewire(tmp_path / "tvf_pipewire.conf") as start:
        assert "Dummy-Driver" in nodes(start)
