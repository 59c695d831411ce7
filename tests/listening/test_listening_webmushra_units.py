import yaml

from tvf.listening.prepare import REFERENCE, Key, Trial, configuration


def test_webmushra():
    from tvf.listening.prepare import Stimulus

    trial = Trial("clip", {code: Stimulus("plus", f"{code}.wav", 0.0, {}) for code in (REFERENCE, "s1")})
    text = configuration(Key("tvf-1", 0, ["plus"], trial, {"trial01": trial}, False, 0.0), "s1.wav")
    assert yaml.safe_load(text)["pages"][3][1]["stimuli"] == {"s1": "s1.wav"} and "plus" not in text
