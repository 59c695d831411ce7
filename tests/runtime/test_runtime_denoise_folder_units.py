from tvf.runtime.denoise_file import Choices, Outcome, carry_out


def test_denoise_folder():
    import tempfile
    from pathlib import Path

    from tvf.media.jobs import make_plan
    from tvf.project import ASSETS

    plan = make_plan([ASSETS / "sample" / "test" / "noisy"], Path(tempfile.mkdtemp()))
    assert list(carry_out(plan, 1.0, "plus", None, Choices(), workers=2)) == [Outcome()] * 6
