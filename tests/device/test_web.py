"""The live page, in headless Chromium with a file as its microphone."""

import base64
import re
import runpy
import shutil
import threading
from dataclasses import replace
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile
import soxr
from scipy.signal import correlate
from support import ROOT, STREAMING, needs

import tvf
from tvf.device.cortex import call
from tvf.device.web import WEB, live_page
from tvf.models.architecture import CHOICES, Architecture
from tvf.models.loading import build_model, weights_of
from tvf.models.weights import read_weights
from tvf.runtime.action import action_of
from tvf.runtime.engine import load_engine

BUILD = runpy.run_path(str(ROOT / "scripts/build_wasm.py"))
NAME = "<img src=x onerror=alert(1)> & @data@"
COMPILER = "clang version 14.0.6"  # the one that made the prebuilt files


def is_foreign(url):
    return url.startswith("http") and not re.fullmatch(r"http://127\.0\.0\.1:\d+/index\.html", url)


def distance_db(y, wanted):
    return 10 * np.log10(np.sum(wanted**2) / (np.sum((y - wanted) ** 2) + 1e-30))


@pytest.mark.parametrize("family", ["plus", "paper"])
def test_the_prebuilt_code_is_of_todays_source(family):
    assert (WEB / f"{family}.wasm").read_bytes().endswith(BUILD["stamp"](family)), "run: make wasm"


@needs("clang", "wasm-ld")
@pytest.mark.skipif(not Path("/usr/include/wasm32-wasi").exists(), reason="not installed: wasi-libc")
@pytest.mark.parametrize("family", ["plus", "paper"])
def test_the_prebuilt_code_is_what_the_compiler_makes(family):
    if COMPILER not in call("clang", "--version"):
        pytest.skip(f"only {COMPILER} gives the same bytes")
    assert BUILD["compiled"](family) == (WEB / f"{family}.wasm").read_bytes(), "run: make wasm"


@pytest.fixture(scope="module")
def tab(tmp_path_factory, pair):
    """One tab for all the tests, and its faults. The microphone gives the noise of the sample, at 44.1 kHz."""
    from playwright.sync_api import sync_playwright

    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not program:
        pytest.skip("not installed: chromium")
    microphone = tmp_path_factory.mktemp("microphone") / "noise.wav"
    soundfile.write(microphone, soxr.resample(pair[0] - pair[1], 48_000, 44_100), 44_100)
    flags = (
        "disable-background-networking disable-component-update mute-audio use-fake-device-for-media-stream"
    )
    flags = [f"--{flag}" for flag in (*flags.split(), f"use-file-for-fake-audio-capture={microphone}")]
    with sync_playwright() as playwright:
        page, faults = playwright.chromium.launch(executable_path=program, args=flags).new_page(), []
        page.set_default_timeout(90_000)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.route(is_foreign, lambda route: (faults.append(route.request.url), route.abort()))
        yield page, faults


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "index.html"
    path.write_text(live_page(), encoding="utf-8")
    return path


@pytest.fixture
def served(exported):
    handler = partial(SimpleHTTPRequestHandler, directory=exported.parent)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/index.html"
        server.shutdown()


@pytest.fixture
def visit(tab, exported):
    """Open the page, which may then request nothing else and log no error."""
    page, faults = tab

    def open_page(address=None, width=800, permissions=()):
        page.context.clear_permissions()
        page.context.grant_permissions(list(permissions))
        page.set_viewport_size({"width": width, "height": 640})
        page.goto(address or exported.as_uri())
        return page

    faults.clear()
    yield open_page
    page.keyboard.press("Escape")
    assert not faults


def until(page, condition):
    page.wait_for_function(f"() => {condition}", polling=50)


def says(page, words):
    page.get_by_role("status").filter(has_text=words).wait_for()


def give(page, path, audio, rate=48_000):
    """Choose a file, and stop it playing."""
    soundfile.write(path, audio, rate, "FLOAT")
    page.set_input_files("#file", path)
    says(page, f"Playing {path.name}")
    page.keyboard.press("Escape")


def download(page, rate=48_000):
    with page.expect_download() as waiting:
        page.click("#download")
    audio, written = soundfile.read(waiting.value.path())
    assert written == rate
    return audio


def with_card(page, rate):
    """Stand in for a sound card of this rate."""
    page.evaluate(
        """sampleRate => {
          window.AudioContext = class extends AudioContext { constructor(asked) { super({ sampleRate, ...asked }); } };
        }""",
        rate,
    )


def test_the_download_equals_python_for_each_model_with_linked_channels(visit, noisy, tmp_path):
    page = visit()
    first, last = noisy[:70_001], noisy[-70_001:]
    sounds = {
        "mono": first,
        "one silent and two in anti-phase": np.stack([0 * first, first, -first], axis=1)[:30_000],
        NAME: np.stack([first, last + 0.05], axis=1),
    }
    for title, x in sounds.items():
        give(page, tmp_path / f"{title}.wav", x)
        for name, alpha in zip(STREAMING, (1, 0.8, 0.6)):
            page.get_by_label(name, exact=True).check()
            page.fill("#alpha", str(alpha))
            wanted = tvf.denoise(x, 48_000, alpha=alpha, model=name, link=True)
            assert distance_db(download(page), wanted) > 60, (title, name)
    assert page.locator("#recording option:checked").inner_text() == f"{NAME}.wav"
    assert page.locator("img").count() == 0


@pytest.mark.parametrize(("file", "rate"), [("in.wav", 96_000), ("in.flac", 22_050)])
def test_the_download_keeps_the_files_rate_unless_the_model_has_only_one(visit, noisy, tmp_path, file, rate):
    page = visit()
    soundfile.write(tmp_path / file, soxr.resample(noisy[:30_000], 48_000, rate), rate, "PCM_24")
    page.set_input_files("#file", tmp_path / file)
    says(page, f"Playing {file}")
    page.keyboard.press("Escape")
    wanted = tvf.denoise(soundfile.read(tmp_path / file)[0], rate, model="plus")
    assert distance_db(download(page, rate), wanted) > 60
    page.get_by_label("paper", exact=True).check()
    assert len(download(page, 48_000)) == pytest.approx(30_000, abs=2)


def test_stereo_plays_in_stereo_at_the_cards_rate_and_paper_at_its_own(visit, noisy, tmp_path):
    page = visit()
    with_card(page, 44_100)
    soundfile.write(tmp_path / "left.wav", np.column_stack([noisy, 0 * noisy]), 48_000)
    page.set_input_files("#file", tmp_path / "left.wav")
    for name, rate in {"plus": 44_100, "paper": 48_000}.items():
        page.get_by_label(name, exact=True).check()
        until(page, f"playing?.context.sampleRate === {rate} && curve")
        page.evaluate("""() => {
          const splitter = playing.volume.connect(new ChannelSplitterNode(context));
          window.sides = [0, 1].map(side => splitter.connect(new AnalyserNode(context), side));
        }""")
        until(page, "levelOf(sides[0]) !== 'silent'")
        assert page.evaluate("levelOf(sides[1])") == "silent"
    page.get_by_label("live", exact=True).check()
    page.click("#play")
    until(page, "playing?.context.sampleRate === 44100 && curve")


def test_every_channel_of_three_plays(visit, tmp_path):
    page = visit()
    levels = [0.03, 0.06, 0.12]  # no two sets of them have the same sum
    soundfile.write(tmp_path / "three.wav", np.tile(levels, (48_000, 1)), 48_000, "FLOAT")
    page.set_input_files("#file", tmp_path / "three.wav")
    until(page, "playing?.context.currentTime > 0.5 && curve")
    heard = "() => { const x = new Float32Array(1); playing.before.getFloatTimeDomainData(x); return x[0]; }"
    until(page, f"({heard})() > 0")
    assert page.evaluate(heard) == pytest.approx(np.mean(levels), rel=1e-3)


def fitted():
    weights = read_weights("plus")
    strengths = tuple(np.linspace(1, 0.2, weights.architecture.sections))
    return replace(weights, architecture=replace(weights.architecture, strengths=strengths))


def roomiest():
    """Every size at its limit but the width, whose weights would take 25 MB."""
    sizes = {
        name: max(CHOICES[name])
        for name in ["window", "sections", "bands", "neighbours", "context", "local_width", "recovery"]
    }
    return weights_of(build_model(Architecture("plus", 70, live=True, **sizes)), {})


@pytest.mark.parametrize("weights", [fitted, roomiest])
def test_other_weights_export_with_no_compiler(weights, visit, tvf_command, noisy, tmp_path, monkeypatch):
    path, x = tmp_path / "<!--<script>mine.safetensors", noisy[20_000:80_000].reshape(2, -1).T
    weights().save(path)
    with monkeypatch.context() as patch:
        patch.setenv("PATH", "")
        assert tvf_command("export-web", tmp_path, "--model", path)[0] == 0
    page = visit((tmp_path / "index.html").as_uri())
    assert page.get_by_label(path.name).is_checked()
    give(page, tmp_path / "in.wav", x)
    assert distance_db(download(page), tvf.denoise(x, 48_000, model=path, link=True)) > 60


RENDER = """async ([text, rate]) => {
  const x = new Float32Array(bytes(text).buffer), length = x.length / 2;
  const sides = [x.subarray(0, length), x.subarray(length)];
  const context = new OfflineAudioContext(2, length, rate), node = await denoiserNode(context);
  const source = new AudioBufferSourceNode(context, { buffer: context.createBuffer(2, length, rate) });
  sides.forEach((side, c) => source.buffer.copyToChannel(side, c));
  node.channelCount = 2;
  source.connect(node).connect(context.destination);
  source.start();
  const y = await context.startRendering(), denoiser = new Denoiser(chosenModel(), rate, 2), { frame } = denoiser;
  for (let t = 0; t < length; t += frame)
    denoiser.process(sides.map(side => side.subarray(t, t + frame)), settings().alpha);
  return { sound: [0, 1].map(c => [...y.getChannelData(c)]), curve: denoiser.curve(AXIS), axis: AXIS };
}"""


@pytest.mark.parametrize(
    ("name", "rate", "delay"), [("plus", 44_100, 448), ("live", 44_100, 0), ("paper", 48_000, 384)]
)
def test_the_audio_thread_equals_python_and_its_bypass_is_in_step(visit, noisy, name, rate, delay):
    page, x = visit(), noisy[20_000:][: 32 * load_engine(name, rate).frame].reshape(2, -1).T
    page.fill("#alpha", "0.75")
    page.get_by_label(name, exact=True).check()
    for bypass, wanted in ((False, tvf.denoise(x, rate, alpha=0.75, model=name)), (True, x)):
        page.set_checked("#bypass", bypass)
        rendered = page.evaluate(RENDER, [base64.b64encode(x.T.tobytes()).decode(), rate])
        assert distance_db(np.transpose(rendered["sound"])[delay:], wanted[: len(x) - delay]) > 60


def test_the_curve_is_that_of_the_filter(visit, noisy):
    page, x = visit(), noisy[20_000:][: 16 * 512]
    page.fill("#alpha", "0.75")
    for name in STREAMING:
        page.get_by_label(name, exact=True).check()
        rendered = page.evaluate(RENDER, [base64.b64encode(np.tile(x, 2)).decode(), 48_000])
        curve = action_of(x, 0.75, name).curve_db(np.array(rendered["axis"]))[-1]
        np.testing.assert_allclose(rendered["curve"], curve, atol=0.05)


def test_the_microphone_is_warned_of_starts_quietly_and_loses_its_noise(visit, served):
    page = visit(served, permissions=["microphone"])
    page.fill("#volume", "0")
    page.click("#microphone")
    assert "headphones" in page.get_by_role("dialog").inner_text()
    assert "Stop button" in page.get_by_role("dialog").inner_text()
    assert page.evaluate("graph") is None
    page.click("#accept")
    says(page, "The microphone is open")
    assert page.input_value("#volume") == "-30"
    track = page.evaluate_handle("playing.node.mediaStream.getAudioTracks()[0]")
    options = track.evaluate("track => track.getSettings()")
    assert not any(options[name] for name in ("echoCancellation", "noiseSuppression", "autoGainControl"))

    meter = "parseFloat($('{}').textContent.replace('−', '-'))".format
    until(
        page,
        f"playing.context.currentTime > 1 && {meter('before')} > -60 && {meter('after')} < {meter('before')} - 10",
    )
    assert 0 < page.evaluate("playing.volume.gain.value") < 0.032
    first = page.evaluate("curve")
    assert min(first) < -10
    until(page, f"Math.abs(curve[80] - {first[80]}) > 0.1")
    page.fill("#alpha", "0")
    until(
        page, f"curve.every(db => Math.abs(db) < 0.01) && Math.abs({meter('after')} - {meter('before')}) <= 1"
    )
    page.keyboard.press("Escape")
    assert track.evaluate("track => track.readyState") == "ended"


def test_a_refused_microphone_and_a_bad_file_get_a_message_and_a_drop_still_plays(visit, served, tmp_path):
    page = visit(served)
    page.click("#microphone")
    page.click("#accept")
    says(page, "The microphone was refused")
    (tmp_path / f"{NAME}.mp3").write_text("no sound", encoding="utf-8")
    page.set_input_files("#file", tmp_path / f"{NAME}.mp3")
    says(page, f"cannot decode {NAME}.mp3")
    dropped = page.evaluate_handle(
        "() => { const d = new DataTransfer(); d.items.add(new File([files[1]], 'dropped')); return d; }"
    )
    page.dispatch_event("main", "drop", {"dataTransfer": dropped})
    says(page, "Playing dropped")


def test_a_video_with_no_sound_is_named_as_that(visit, tmp_path):
    with av.open(tmp_path / "mute.mp4", "w") as video:
        stream = video.add_stream("mpeg4", width=16, height=16)
        picture = av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8))
        video.mux([*stream.encode(picture), *stream.encode()])
    page = visit()
    page.set_input_files("#file", tmp_path / "mute.mp4")
    assert "No sound track was found in the video mute.mp4" in page.inner_text("#status.fault")


STUCK = "window.AudioContext = class extends AudioContext { constructor() { super({ sampleRate: 44100 }); } }"


def test_a_browser_that_cannot_run_paper_says_so_and_still_cleans_a_file(visit, noisy, tmp_path):
    page = visit()
    page.evaluate(f"() => {{ {STUCK} }}")
    page.get_by_label("paper", exact=True).check()
    soundfile.write(tmp_path / "in.wav", soxr.resample(noisy[:48_000], 48_000, 44_100), 44_100)
    page.set_input_files("#file", tmp_path / "in.wav")
    says(page, "cannot play at 48 kHz")
    assert distance_db(download(page), tvf.denoise(noisy[:48_000], 48_000, model="paper")) > 20


def test_the_keyboard_reaches_everything_at_a_phones_width(visit):
    page = visit(width=320)
    keys = {"play": "Enter", "model": "ArrowRight", "alpha": "ArrowLeft", "bypass": "Space"}
    for name in (
        "play",
        "recording",
        "choose",
        "microphone",
        "stop",
        "model",
        "alpha",
        "volume",
        "bypass",
        "download",
    ):
        page.keyboard.press("Tab")
        assert page.evaluate("document.activeElement.id || document.activeElement.name") == name
        if name in keys:
            page.keyboard.press(keys[name])
    says(page, "Playing traffic")
    assert page.evaluate("settings()").items() >= {"model": 1, "alpha": 0.99, "bypass": True}.items()
    assert page.evaluate("document.documentElement.scrollWidth") <= 320
    pictures = page.evaluate("$('plot').toDataURL()")
    until(page, f"$('plot').toDataURL() !== '{pictures}'")


def test_the_focus_stays_on_download_and_returns_there_from_cancel(visit):
    page = visit()
    page.evaluate(DROP, ["long.flac"])
    says(page, "Playing long.flac")
    page.keyboard.press("Escape")
    page.evaluate(SLOW_READING)
    page.press("#download", "Enter")
    page.evaluate("window.first = saving")
    page.keyboard.press("Enter")
    assert page.evaluate("saving === first")
    page.evaluate("finish()")
    says(page, "Made long-cleaned.wav")
    assert page.evaluate("document.activeElement.id") == "download"
    page.keyboard.press("Enter")
    page.press("#abandon", "Enter")
    says(page, "cancelled")
    assert page.evaluate("document.activeElement.id") == "download"


def test_there_is_one_stop_button_which_hands_the_focus_to_play(visit):
    page = visit()
    page.click("#play")
    says(page, "Playing traffic")
    stop = page.get_by_role("button", name="Stop")
    assert stop.count() == 1
    stop.press("Enter")
    assert page.evaluate("playing") is None
    assert page.evaluate("document.activeElement.id") == "play"


def open_microphone(page):
    page.click("#microphone")
    page.click("#accept")
    says(page, "The microphone is open")


def test_the_download_is_of_what_the_microphone_heard(visit, served, pair):
    page = visit(served, permissions=["microphone"])
    with_card(page, 48_000)
    page.fill("#alpha", "0")
    open_microphone(page)
    assert page.locator("#recording option:checked").inner_text() == "Microphone 1"
    until(page, "playing.tape.length > 48000")
    heard = download(page)
    says(page, "Made microphone-1-cleaned.wav")
    assert page.inner_text("#microphone") == "Use the microphone"
    # A busy machine drops blocks, so look for the noise in short pieces.
    noise, pieces = pair[0] - pair[1], np.split(heard[:48_000], 20)
    energies = np.convolve(noise**2, np.ones(2400), "valid")
    matches = [(correlate(noise, x, "valid") / np.sqrt(energies * (x @ x) + 1e-20)).max() for x in pieces]
    assert np.quantile(matches, 0.75) > 0.99
    # The built-in sample has the same noise, and speech too.
    assert correlate(heard, pair[1]).max() < 0.2 * np.linalg.norm(heard) * np.linalg.norm(pair[1])
    page.fill("#alpha", "1")
    assert distance_db(download(page), tvf.denoise(heard, 48_000, model="plus")) > 60

    open_microphone(page)
    until(page, "playing.tape.length > 4800")
    page.click("#play")
    says(page, "Playing microphone-2.wav")


def test_a_volume_that_was_lowered_for_the_microphone_stays(visit, served):
    page = visit(served, permissions=["microphone"])
    for chosen, after in (("-20", "-20"), ("0", "-20"), ("-50", "-50")):
        open_microphone(page)
        until(page, "playing.tape.length > 0")
        page.fill("#volume", chosen)
        page.click("#play")
        says(page, "Playing microphone")
        assert page.input_value("#volume") == after


def test_reload_asks_first_while_a_recording_is_not_downloaded(visit, served):
    page = visit(served, permissions=["microphone"])
    prompts = []

    def stay(dialog):
        prompts.append(dialog.type)
        dialog.dismiss()

    open_microphone(page)
    until(page, "playing.tape.length > 0")
    page.keyboard.press("Escape")
    page.on("dialog", stay)
    try:
        with page.expect_event("dialog", timeout=20_000):
            page.evaluate("setTimeout(() => location.reload())")
        assert download(page, page.evaluate("cardRate")).size
        page.reload()
    finally:
        page.remove_listener("dialog", stay)
    assert prompts == ["beforeunload"]


def test_the_tape_keeps_its_last_minutes_in_order(visit):
    ends = """async () => {
      const tape = new Tape(10), size = tape.ring.length;
      tape.add([Float32Array.from({ length: size + 7 }, (_, t) => t)]);
      return [...new Float32Array((await tape.file("a").arrayBuffer()).slice(58))];
    }"""
    assert visit().evaluate(ends) == list(range(7, 3007))


def test_on_a_phone_stop_stays_in_reach_and_the_volume_returns(visit, served):
    page = visit(served, width=390, permissions=["microphone"])
    page.fill("#volume", "-8")
    open_microphone(page)
    for height, scroll in ((200, 0), (640, 9999)):
        page.set_viewport_size({"width": 390, "height": height})
        page.evaluate(f"scrollTo(0, {scroll})")
        for box in (page.locator(name).bounding_box() for name in ("#status", "#stop")):
            assert 0 <= box["y"] <= height - box["height"]
    assert page.evaluate("scrollY") > 200
    track = page.evaluate_handle("playing.node.mediaStream.getAudioTracks()[0]")
    page.mouse.click(box["x"] + 20, box["y"] + 20)
    assert track.evaluate("track => track.readyState") == "ended"
    assert (page.input_value("#volume"), page.inner_text("#loudness")) == ("-8", "−8 dB")


# A file whose name starts with "long" is not read until the test calls `finish`, which waits for what follows.
SLOW_READING = """() => {
  const real = decoded, waiting = [];
  decoded = (file, rate) => !file.name.startsWith("long") ? real(file, rate) :
    new Promise(resolve => waiting.push(() => { const sound = real(file, rate); resolve(sound); return sound; }));
  window.finish = async () => {
    await Promise.allSettled([graph, ...waiting.splice(0).map(read => read())]);
    await new Promise(resolve => setTimeout(resolve, 100));
  };
}"""
DROP = """names => {
  const dataTransfer = new DataTransfer();
  names.forEach(name => dataTransfer.items.add(new File([name.includes("bad") ? "text" : files[1]], name)));
  document.dispatchEvent(new DragEvent("drop", { dataTransfer }));
}"""


def test_escape_cancels_a_file_that_is_being_read_and_the_last_choice_wins(visit):
    page = visit()
    page.evaluate(SLOW_READING)
    page.evaluate(DROP, ["long.flac"])
    says(page, "Reading long.flac")
    assert page.is_disabled("#download")
    assert "still being read" in page.inner_text("#saves")
    page.keyboard.press("Escape")
    page.evaluate("finish()")
    assert (page.inner_text("#status"), page.inner_text("#saves")) == ("", "Saves traffic-cleaned.wav.")
    assert page.evaluate("playing") is None

    for name in ("long.flac", "long and bad.flac", "short.flac"):
        page.evaluate(DROP, [name])
    says(page, "Playing short.flac")
    page.evaluate("finish()")
    assert page.inner_text("#status") == "Playing short.flac"
    assert page.inner_text("#saves") == "Saves short-cleaned.wav."


def test_playing_and_downloading_a_long_file_show_progress_and_can_be_cancelled(visit):
    page, downloads = visit(), []
    page.evaluate(DROP, ["long.flac"])
    says(page, "Playing long.flac")
    page.click("#stop")
    page.evaluate(SLOW_READING)
    page.click("#play")
    says(page, "Reading long.flac")
    page.click("#stop")
    page.on("download", lambda download: downloads.append(download))
    page.click("#download")
    assert page.inner_text("#saves") == "Reading long.flac…"
    assert page.is_visible("#progress")
    page.click("#abandon")
    page.evaluate("finish()")
    assert (page.inner_text("#status"), downloads) == ("The download was cancelled.", [])
    page.click("#download")
    page.evaluate("finish()")
    says(page, "Made long-cleaned.wav")


# Safari's rule: a context starts only if `resume` is called during a click, and otherwise the promise waits.
ONLY_FROM_A_CLICK = """() => {
  window.AudioContext = class extends AudioContext {
    constructor(options) { super(options); this.suspend(); }
    resume() { return window.event?.type === "click" ? super.resume() : new Promise(() => {}); }
  };
}"""


def test_a_browser_that_holds_the_sound_back_asks_for_play(visit):
    page = visit()
    page.evaluate(ONLY_FROM_A_CLICK)
    page.evaluate(DROP, ["first.flac"])
    says(page, "Press Play")
    page.get_by_role("button", name="Play").click()
    says(page, "Playing first.flac")
    until(page, "curve && playing.context.state === 'running'")


def test_two_files_a_folder_and_a_moved_file_are_each_explained(visit, noisy, tmp_path):
    page = visit()
    session = page.context.new_cdp_session(page)

    def drop(*paths):
        dragged = {"items": [], "files": list(map(str, paths)), "dragOperationsMask": 1}
        for step in ("dragEnter", "dragOver", "drop"):
            session.send("Input.dispatchDragEvent", {"type": step, "x": 200, "y": 300, "data": dragged})

    for name in ("a.wav", "b.wav"):
        soundfile.write(tmp_path / name, noisy[:4800], 48_000)
    drop(tmp_path)
    says(page, f"{tmp_path.name} is a folder")
    drop(tmp_path / "a.wav", tmp_path / "b.wav")
    says(page, "Playing a.wav, one of the 2 that you dropped")
    (tmp_path / "a.wav").rename(tmp_path / "c.wav")
    page.click("#download")
    says(page, "a.wav cannot be read. If it was moved")


def test_each_description_stands_alone(visit):
    page = visit()
    for name, words in {"plus": "10 ms", "live": "Our design with no delay", "paper": "Rota"}.items():
        page.get_by_label(name, exact=True).check()
        assert words in page.inner_text("#about")
    assert "Time-Varying IIR Denoiser for On-Device Assistive Hearing" in page.inner_text("#about")


def test_a_page_that_exists_is_replaced_only_on_request(tvf_command, refused, tmp_path):
    page = tmp_path / "index.html"
    page.write_text("<h1>Mine</h1>", encoding="utf-8")
    refused("index.html: exists; add --overwrite", "export-web", tmp_path)
    assert page.read_text(encoding="utf-8") == "<h1>Mine</h1>"
    assert tvf_command("export-web", tmp_path, "--model", "live", "--overwrite")[::2] == (0, "")
    assert list(tmp_path.iterdir()) == [page]
    assert '"chosen": 1' in page.read_text(encoding="utf-8")
