from tvf.listening.analysis import Rated, Session, screen
from tvf.listening.prepare import REFERENCE, Key


def test_screening():
    from tvf.listening.prepare import Stimulus, Trial

    trial = Trial("clip", {code: Stimulus(code, "", 0.0, {}) for code in (REFERENCE, "s1")})
    key = Key("tvf-1", 0, [REFERENCE, "s1"], trial, {"t": trial}, False, 0.0)
    made_up = [
        Session(
            f"made_up_{rating}",
            "",
            {Rated("t", REFERENCE): rating, Rated("t", "s1"): 40},
            {Rated("t", "s1"): ""},
        )
        for rating in (89, 90)
    ]
    assert screen(made_up, [key]).left_out == [
        "made_up_89: rated the hidden reference below 90 in 1 of 1 trials"
    ]
