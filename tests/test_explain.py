import numpy as np
import pandas as pd
import pytest
import soundfile
import torch
from matplotlib.image import imread

import tvf
from tvf.filters.rbj import equaliser
from tvf.runtime.action import action_of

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


def test_what_cannot_be_explained_is_refused(refused, source, tmp_path):
    refused(".html", "explain", source, tmp_path / "out.txt")
    soundfile.write(tmp_path / "long.wav", np.zeros(61 * 8000), 8000)
    refused("too long", "explain", tmp_path / "long.wav", tmp_path / "out.html")
    soundfile.write(tmp_path / "empty.wav", np.zeros(0), 8000)
    refused("no samples", "explain", tmp_path / "empty.wav", tmp_path / "out.csv")


def test_the_page_plays_and_follows_the_controls(tvf_command, source, noisy, browser_page, model):
    page, target = browser_page, source.with_name("out.html")
    assert tvf_command("explain", source, target, "--alpha", 0.75, "--model", model)[0] == 0
    page.goto(target.as_uri())
    assert page.inner_text("h1") == NAME
    assert page.locator("img").count() == 0
    assert page.inner_text("#amount") == "0.75"
    drawn = page.evaluate("data.axis.map((_, p) => effective(100 * points + p, 0.75))")
    np.testing.assert_allclose(drawn, action_of(noisy, 0.75, model).curve_db()[100], atol=0.01)

    curves = [page.evaluate("$('curve').toDataURL()")]
    page.click("#play")
    page.wait_for_function("$('time').value > 0.7")
    page.click("#play")
    curves.append(page.evaluate("$('curve').toDataURL()"))
    page.fill("#alpha", "0.2")
    curves.append(page.evaluate("$('curve').toDataURL()"))
    assert len(set(curves)) == 3
