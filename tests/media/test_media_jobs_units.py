from pathlib import Path

from tvf.media.jobs import Job, _distinct, make_plan


def test_jobs():
    jobs = _distinct(
        [Job(Path(name), Path("out/talk.flac")) for name in ("talk.wav", "talk.flac", "old/talk.flac")]
    )
    assert [job.target.name for job in jobs] == ["talk.wav.flac", "talk.flac", "talk-2.flac"]

    from tvf.project import ASSETS

    plan = make_plan([ASSETS / "sample" / "test"], Path("out"), suffix=".mp3")
    assert plan.jobs[0].target == Path("out/clean/0_traffic.mp3")
