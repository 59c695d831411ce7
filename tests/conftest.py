import os
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import settings
from support import STREAMING

from tvf.data.sample import sample_pair
from tvf.models.architecture import EVERYDAY, Architecture
from tvf.models.loading import build_model, weights_of

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def data_folder(tmp_path, monkeypatch):
    """No test sees, or changes, the corpora of whoever runs it."""
    monkeypatch.setenv("TVF_DATA", str(tmp_path / "tvf-data"))
    monkeypatch.setenv("TVF_MIRROR", str(tmp_path / "no-mirror"))
    return tmp_path / "tvf-data"


@pytest.fixture(scope="session")
def assets():
    if not os.environ.get("TVF_TEST_ASSETS"):
        pytest.skip(
            "needs real recordings and third-party weights: set TVF_TEST_ASSETS (see docs/development.md)"
        )
    return Path(os.environ["TVF_TEST_ASSETS"])


@pytest.fixture(scope="session")
def real_pairs(assets):
    """(noisy, clean) paths of real Valentini test files."""
    folder = assets / "data" / "mini" / "test"
    return [(path, folder / "clean" / path.name) for path in sorted((folder / "noisy").iterdir())]


@pytest.fixture(scope="session")
def pair():
    return sample_pair()


@pytest.fixture(scope="session")
def noisy(pair):
    return pair[0]


UNTRAINED = {
    "everyday": replace(EVERYDAY, strengths=tuple(k / 15 for k in range(15, -1, -1))),
    "wide": Architecture("plus", 16, sections=17, window=2048),
    "ablated": Architecture(
        "plus", 33, cell="fwp", sections=9, spacing="log", window=512, trackers=False, local=False
    ),
}


@pytest.fixture(scope="session", params=[*STREAMING, *UNTRAINED])
def model(request, tmp_path_factory):
    """Every shipped model that streams, and random weights for the options that none of them uses."""
    if request.param in STREAMING:
        return request.param
    path = tmp_path_factory.mktemp("weights") / f"{request.param}.safetensors"
    weights_of(build_model(UNTRAINED[request.param]), {}).save(path)
    return path


@pytest.fixture
def tvf_command(monkeypatch, capfd):
    """Run the command line in this process. Gives the exit code, standard output and standard error."""
    from tvf.__main__ import main

    def command(*arguments):
        capfd.readouterr()
        monkeypatch.setattr(sys, "argv", ["tvf", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return (stopped.value.code or 0, *capfd.readouterr())

    return command


@pytest.fixture
def refused(tvf_command):
    """Assert that a command fails with one line that names the cause."""

    def check(cause, *arguments):
        code, _, error = tvf_command(*arguments)
        assert code != 0
        assert len(error.splitlines()) == 1, error
        assert cause in error

    return check


@pytest.fixture
def browser_page():
    """A page in headless Chromium that may load local files only, and must raise no script error."""
    from playwright.sync_api import sync_playwright

    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not program:
        pytest.skip("not installed: chromium")
    flags = [
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--disable-quic",
    ]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=flags)
        page, faults = browser.new_page(viewport={"width": 1100, "height": 900}), []
        page.on("pageerror", lambda error: faults.append(error))
        page.route("http*://**", lambda route: (faults.append(route.request.url), route.abort()))
        yield page
        browser.close()
    assert not faults
