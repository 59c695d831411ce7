from pathlib import Path

from tvf.listening.analysis import Rated, read_sessions


def test_ratings():
    import tempfile

    path = Path(tempfile.mkdtemp()) / "mushra.csv"
    path.write_text(
        "Made-up ratings\nsession_uuid;trial_id;rating_stimulus;rating_score\na;trial01;s1;72,5\n;;;\n",
        "utf-16",
    )
    assert [session.ratings for session in read_sessions([path])] == [{Rated("trial01", "s1"): 72.5}]
