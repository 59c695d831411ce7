import numpy as np
import pandas as pd
import pytest
import soundfile
import soxr
import torch
from matplotlib.image import imread
from support import ONE_EAR

import tvf
from tvf.filters.rbj import equaliser
from tvf.models.architecture import Architecture
from tvf.models.loading import build_model, weights_of
from tvf.models.weights import weights_path
from tvf.runtime import explain
from tvf.runtime.action import action_of, spectrogram_db

NAME = "<img src=x onerror=alert(1)> & $x^$ @data@.wav"


@pytest.fixture
def source(tmp_path, noisy):
    soundfile.write(tmp_path / NAME, noisy, 48_000, "FLOAT")
    return tmp_path / NAME


def test_the_csv_is_enough_to_redo_the_denoising(tvf_command, source, noisy):
    assert tvf_command("explain", source, source.with_name("out.csv"), "--model", "paper")[0] == 0
    table = pd.read_csv(source.with_name("out.csv"))
    knobs = [torch.tensor(table[name].to_numpy()).reshape(1, -1, 35) for name in ("gain_db", "freq_hz", "q")]
    y = tvf.filter_cascade(torch.tensor(np.pad(noisy, (0, -len(noisy) % 512)))[None], equaliser(*knobs))
    np.testing.assert_allclose(y[0, : len(noisy)], tvf.denoise(noisy, 48_000, model="paper"), atol=2e-4)


def test_the_figure_follows_alpha(tvf_command, source):
    blue = []
    for alpha in (0, 1):
        assert tvf_command("explain", source, source.with_name("out.png"), "--alpha", alpha) == (0, "", "")
        middle = imread(source.with_name("out.png"))[320:440, 150:800]
        blue.append(np.mean(middle[..., 2] - middle[..., 0]))
    assert blue[0] < 0.02 < blue[1]


def drawn(source, name="plus", **options):
    found = []
    notes = explain.explain(
        source, source.with_name("x.png"), 0.9, name, lambda *given: found.extend(given), **options
    )
    return found[0], notes


@pytest.mark.parametrize("name", ["plus", "live", "paper"])
def test_an_excerpt_sounds_as_it_does_in_the_whole_file(source, noisy, name):
    action, notes = drawn(source, name, start_s=1.6, duration_s=0.5, limit_db=6)
    whole = tvf.denoise(noisy, 48_000, alpha=0.9, model=name, limit_db=6)
    np.testing.assert_allclose(action.output, whole[150 * 512 : 197 * 512], atol=1e-6)
    assert action.times_s[0] == 1.6 and not notes
    assert -6.2 < action.curve_db().min() < -4 and drawn(source, name)[0].curve_db().min() < -9


@pytest.mark.parametrize("name", ["plus", "studio"])
def test_sound_is_explained_at_its_own_rate(tmp_path, noisy, name):
    soundfile.write(source := tmp_path / "in.wav", x := soxr.resample(noisy, 48_000, 16_000), 16_000, "FLOAT")
    action, _ = drawn(source, name, start_s=1.65, duration_s=0.55)
    whole = tvf.denoise(x, 16_000, alpha=0.9, model=name)
    np.testing.assert_allclose(action.output, whole[150 * 176 : 200 * 176], atol=1e-6)
    assert action.times_s[0] == 1.65
    assert np.isnan(action.curve_db(np.array([7900, 8100]))[0]).tolist() == [False, True]


def test_a_long_file_shows_its_opening_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setitem(explain.LONGEST_S, ".png", 3)
    monkeypatch.setattr(explain, "OPENING_S", 1)
    soundfile.write(path := tmp_path / "long.wav", np.zeros(4 * 8000), 8000)
    action, (note,) = drawn(path)
    assert len(action.output) == 8000 and "only 1 s from 0 s" in note
    action, notes = drawn(path, start_s=1.6)  # what is left fits
    assert len(action.output) == 2.4 * 8000 and not notes


def test_a_page_is_under_20_mb_by_default_even_for_sound_that_cannot_be_compressed(tmp_path):
    noise = np.random.default_rng(0).uniform(-1, 1, 22 * 48_000)
    soundfile.write(source := tmp_path / "noise.wav", noise, 48_000)
    (note,) = explain.explain(source, target := tmp_path / "out.html", 1, "studio", limit_db=1)
    assert target.stat().st_size < 20e6 and "only 20 s from 0 s" in note


def test_the_table_counts_each_of_studios_sections_twice(tvf_command, source):
    assert tvf_command("explain", source, table := source.with_name("out.csv"))[0] == 0
    assert set(pd.read_csv(table).kind) == {"peaking_twice", "broadband_twice"}


@pytest.mark.parametrize(("name", "rate"), [("paper", 48_000), ("studio", 8000)])
def test_the_page_of_an_excerpt_keeps_the_recordings_clock_and_the_limit(
    tvf_command, source, noisy, browser_page, name, rate
):
    soundfile.write(source, soxr.resample(noisy, 48_000, rate), rate, "FLOAT")
    options = ("--start", 1.6, "--duration", 0.5, "--limit", 6, "--model", name)
    assert tvf_command("explain", source, source.with_name("out.html"), *options) == (0, "", "")
    browser_page.goto(source.with_name("out.html").as_uri())
    assert browser_page.inner_text("#clock") == "1.60 s"
    expected = drawn(source, name, start_s=1.6, duration_s=0.5, limit_db=6)[0].curve_db()[20]
    shown = browser_page.evaluate("data.axis.map((_, p) => effective(20 * points + p, 0.9))")
    np.testing.assert_allclose(shown, expected[~np.isnan(expected)], atol=0.1 if name == "studio" else 0.01)


@pytest.mark.parametrize("rate", [48_000, 22_050])
def test_the_residual_and_the_result_add_up_to_the_input(tvf_command, tmp_path, noisy, rate):
    soundfile.write(tmp_path / "in.wav", stereo := np.stack([noisy, noisy[::-1]], axis=1), rate, "FLOAT")
    assert (
        tvf_command(
            "denoise", tmp_path / "in.wav", tmp_path / "removed.wav", "--residual", "--model", "studio"
        )[0]
        == 0
    )
    removed = soundfile.read(tmp_path / "removed.wav")[0]
    np.testing.assert_allclose(removed + tvf.denoise(stereo, rate, model="studio"), stereo, atol=1e-6)


@pytest.mark.parametrize("name", ["plus", "live", "paper"])
def test_a_model_that_shifts_phase_gives_no_residual(refused, source, name):
    refused("--model studio", "denoise", source, source.with_name("out.wav"), "--residual", "--model", name)
    assert not source.with_name("out.wav").exists()


@pytest.mark.parametrize("name", ["plus", "studio"])
def test_stereo_is_explained_as_it_is_denoised(tmp_path, noisy, name):
    soundfile.write(
        source := tmp_path / "in.wav", x := np.column_stack([noisy, noisy[::-1]]), 48_000, "FLOAT"
    )
    action, _ = drawn(source, name, start_s=1.6, duration_s=0.5)
    whole = tvf.denoise(x, 48_000, alpha=0.9, model=name)
    np.testing.assert_allclose(action.output, whole[150 * 512 : 197 * 512], atol=1e-6)


def test_channels_in_anti_phase_give_the_table_and_the_pictures_of_one(tvf_command, source, noisy, tmp_path):
    soundfile.write(inverted := tmp_path / "inverted.wav", np.outer(noisy, [1, -1]), 48_000, "FLOAT")
    for path in (source, inverted):
        assert tvf_command("explain", path, path.with_suffix(".csv")) == (0, "", "")
    one, both = (pd.read_csv(path.with_suffix(".csv")).gain_db for path in (source, inverted))
    np.testing.assert_allclose(both, one, atol=0.002)
    one, both = (spectrogram_db(drawn(path)[0].output) for path in (source, inverted))
    np.testing.assert_allclose(both, one, atol=0.1)


@pytest.mark.parametrize("scales", [(1, -0.5), (1, 0, -0.5)], ids=str)
def test_the_page_plays_the_two_loudest_channels_apart(tvf_command, noisy, tmp_path, browser_page, scales):
    soundfile.write(source := tmp_path / "in.wav", np.outer(noisy[24_000:72_000], scales), 48_000, "FLOAT")
    assert tvf_command("explain", source, tmp_path / "out.html") == (0, "", "")
    browser_page.goto((tmp_path / "out.html").as_uri())
    browser_page.click("#play")
    left, right = browser_page.evaluate("""async () => {
      const sides = audio.createChannelSplitter(2), heard = [0, 1].map(() => new Float32Array(2048));
      gains.forEach(gain => gain.connect(sides));
      const taps = heard.map((_, side) => sides.connect(audio.createAnalyser(), side));
      const filled = audio.currentTime + 0.2;
      while (audio.currentTime < filled) await new Promise(requestAnimationFrame);
      await audio.suspend();
      return heard.map((samples, side) => (taps[side].getFloatTimeDomainData(samples), [...samples]));
    }""")
    assert np.abs(left).max() > 1e-3
    np.testing.assert_allclose(right, np.multiply(left, -0.5), atol=1e-4)


def test_many_channels_shorten_the_longest_excerpt(refused, tmp_path):
    soundfile.write(source := tmp_path / "in.wav", np.zeros((9, 6)), 48_000)
    refused("at most 20 s", "explain", source, tmp_path / "out.html", "--duration", 21)


def test_what_cannot_be_explained_is_refused(refused, source, tmp_path):
    refused(".html", "explain", source, tmp_path / "out.txt")
    refused("at most 60 s", "explain", source, tmp_path / "out.html", "--duration", 61)
    refused("above 0", "explain", source, tmp_path / "out.csv", "--duration", 0)
    refused("from 0 up", "explain", source, tmp_path / "out.csv", "--start", "nan")
    refused("before the start", "explain", source, tmp_path / "out.csv", "--start", 100)
    soundfile.write(tmp_path / "empty.wav", np.zeros(0), 8000)
    refused("no samples", "explain", tmp_path / "empty.wav", tmp_path / "out.csv")


def test_the_page_plays_and_follows_the_controls(tvf_command, source, browser_page):
    page, target = browser_page, source.with_name("out.html")
    assert tvf_command("explain", source, target, "--alpha", 0.75, "--model", weights_path("plus"))[0] == 0
    page.goto(target.as_uri())
    assert page.inner_text("h1") == f"{NAME}, denoised by plus.safetensors"
    assert page.locator("img").count() == 0
    assert page.inner_text("#amount") == "0.75"
    curves = [page.evaluate("$('curve').toDataURL()")]
    page.click("#play")
    page.wait_for_function("$('time').value > 0.3")
    page.click("#play")
    curves.append(page.evaluate("$('curve').toDataURL()"))
    page.fill("#alpha", "0.2")
    curves.append(page.evaluate("$('curve').toDataURL()"))
    assert len(set(curves)) == 3


# Notes each stroke and each label on the page's canvases, in CSS pixels.
SPY = """() => {
  const pen = CanvasRenderingContext2D.prototype;
  const spy = (name, note, real = pen[name]) => {
    pen[name] = function (...given) { note(this, ...given); return real.apply(this, given); };
  };
  let path;
  Object.assign(window, { strokes: [], labels: [] });
  spy("beginPath", () => { path = []; });
  spy("lineTo", (_, x, y) => path.push(y));
  spy("stroke", p => path.length === points && strokes.push({ colour: p.strokeStyle, y: path }));
  spy("fillText", (p, text, x, y) => {
    const scale = p.getTransform().a * p.canvas.clientWidth / p.canvas.width;
    labels.push({ canvas: p.canvas.id, text, y, size: scale * parseFloat(p.font) });
  });
  draw();
}"""


@pytest.fixture
def show(browser_page, noisy, tmp_path):
    def open_page(name="plus", width=640):
        (path := tmp_path / "page.html").write_text(explain.page(noisy[:72_000], "a", 1.0, name), "utf-8")
        browser_page.set_viewport_size({"width": width, "height": 800})
        browser_page.goto(path.as_uri())
        return browser_page

    return open_page


def test_the_page_draws_the_curve_of_every_model(show, noisy, tmp_path):
    odd = Architecture("plus", sections=17, spacing="log", strengths=[k / 16 for k in range(17)])
    weights_of(build_model(odd), {}).save(tmp_path / "odd")
    for name in (tmp_path / "odd", *ONE_EAR):
        page = show(name)
        shown = page.evaluate("data.axis.map((_, p) => effective(100 * points + p, 0.75))")
        np.testing.assert_allclose(shown, action_of(noisy[:72_000], 0.75, name).curve_db()[100], atol=0.01)
        assert ("forward and backward together" in page.inner_text("#key")) == (name == "studio")


def test_the_page_says_that_it_is_loading_until_it_can_play(show, browser_page):
    browser_page.add_init_script("""
      const held = new Promise(resolve => window.release = resolve), real = AudioContext.prototype.decodeAudioData;
      AudioContext.prototype.decodeAudioData = function (sound) { return held.then(() => real.call(this, sound)); };
    """)
    page = show()
    assert page.inner_text("#play") == "Loading…" and page.is_disabled("#play")
    page.evaluate("release()")
    page.wait_for_function("$('play').textContent === 'Play' && !$('play').disabled")


def test_the_slider_and_the_sound_agree_after_going_back(show):
    page = show()
    page.fill("#alpha", "0")
    page.goto("about:blank")
    page.go_back()
    page.click("#play")
    page.wait_for_function("$('time').value > 0.2")
    heard = page.evaluate(
        "gains.reduce((sum, node, version) => sum + node.gain.value * version / versions, 0)"
    )
    assert float(page.input_value("#alpha")) == pytest.approx(heard, abs=0.01)


def test_seeking_while_it_plays_leaves_one_drawing_loop(show):
    page = show()
    page.click("#play")
    draws_in_five_frames = """async () => {
      const frame = () => new Promise(requestAnimationFrame), real = draw;
      for (let n = 0; n < 20; n++) seek(n / 20);
      await frame();
      let draws = 0;
      draw = () => draws++;
      for (let n = 0; n < 5; n++) await frame();
      draw = real;
      return draws;
    }"""
    assert page.evaluate(draws_in_five_frames) == 5
    page.click("#play")
    assert page.evaluate(draws_in_five_frames) == 0


def test_a_phone_can_read_the_labels_and_click_to_seek(show):
    page = show(width=390)
    page.evaluate(SPY)
    assert min(label["size"] for label in page.evaluate("labels")) >= 11.5
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    middle = page.evaluate("(LEFT + $('gain').clientWidth - RIGHT) / 2")
    page.click("#gain", position={"x": middle, "y": 40})
    assert float(page.input_value("#time")) == pytest.approx(0.75, abs=0.02)


def test_the_parts_that_are_drawn_are_named_and_add_up_to_the_curve(show, noisy):
    for name, alpha, time_s in (("plus", 1, 0.25), ("plus", 0.6, 0.25), ("paper", 0.5, 1.2)):
        page = show(name)
        page.fill("#alpha", str(alpha))
        page.evaluate(f"seek({time_s})")
        page.evaluate(SPY)
        ticks = {label["text"]: label["y"] for label in page.evaluate("labels") if label["canvas"] == "curve"}
        lines = {}
        for stroke in page.evaluate("strokes"):
            rgb = tuple(bytes.fromhex(stroke["colour"][1:])) if stroke["colour"][0] == "#" else None
            db = 10 * (np.array(stroke["y"]) - ticks["0 dB"]) / (ticks["10 dB"] - ticks["0 dB"])
            lines.setdefault(f"rgb{rgb}" if rgb else "sections", []).append(db)
        key = dict(
            page.locator("#key li:visible").evaluate_all(
                "items => items.map(li => [getComputedStyle(li.firstChild).borderTopColor, li.innerText])"
            )
        )
        named = {key.get(colour, colour).split(":")[0]: sum(levels) for colour, levels in lines.items()}
        heard, action = named.pop("The curve that you hear"), action_of(noisy[:72_000], alpha, name)
        np.testing.assert_allclose(sum(named.values()), heard, atol=0.01)
        assert f"Each of the {len(lines['sections'])} filter sections" in key.values()
        assert not [part for part in named if part.startswith("rgb")]
        frame = int(time_s * 48_000 / 512)
        np.testing.assert_allclose(heard, action.curve_db()[frame], atol=0.6)
        if name == "plus":
            np.testing.assert_allclose(named["The broadband gain"], action.gain_db[frame, -1], atol=0.01)
            assert page.inner_text("#level") == f"−{-action.gain_db[frame, -1]:.1f} dB"


def test_the_outputs_picture_follows_alpha(show):
    brightness = """id => {
      const { data } = $(id).getContext("2d").getImageData(0, 0, $(id).width, $(id).height);
      return data.reduce((sum, value) => sum + value);
    }"""
    for name in ("plus", "paper"):
        page, levels = show(name), []
        for alpha in ("1", "0.6", "0.1", "0"):
            page.fill("#alpha", alpha)
            levels.append(page.evaluate(brightness, "after"))
        assert levels[0] < levels[1] < levels[2] < levels[3] == page.evaluate(brightness, "before")
