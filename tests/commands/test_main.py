"""What every command shares."""

import sys
import tomllib
import warnings

import numba
import pytest
from support import ROOT, run

import tvf
from tvf.commands import announcing_compilation, say, showing_warnings


def test_the_version_is_the_projects(tvf_command):
    version = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["version"]
    assert tvf.__version__ == version
    assert tvf_command("--version") == (0, f"tvf {version}\n", "")
    assert run(sys.executable, "-m", "tvf", "--version").decode().split() == ["tvf", version]


@pytest.mark.parametrize("terminal", [True, False])
def test_compiling_is_announced_once_and_only_on_a_terminal(monkeypatch, capsys, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    with announcing_compilation():
        assert not capsys.readouterr().err
        for _ in range(2):
            numba.njit(lambda: 1)()
    assert capsys.readouterr().err.count("compiling") == terminal


def test_a_group_of_commands_is_reached(tvf_command):
    assert "valentini-test" in tvf_command("data", "list")[1]


def test_a_message_is_one_line_with_no_control_characters(capsys):
    say("a\nb\x1b[2J")
    assert capsys.readouterr().err == "tvf: a b\\x1b[2J\n"


def test_each_warning_is_shown_once(capsys):
    with showing_warnings():
        for text in "aab":
            warnings.warn(text, stacklevel=1)
    assert capsys.readouterr().err == "tvf: warning: a\ntvf: warning: b\n"
