from tvf.cli import app


def test_cli():
    from typer.testing import CliRunner

    assert "valentini-test" in CliRunner().invoke(app, ["data", "list"]).output
