from tvf.__main__ import app


def test_cli():
    from typer.testing import CliRunner

    assert "valentini-test" in CliRunner().invoke(app, ["data", "list"]).output
