import yaml

from tvf.listening.key import REFERENCE, Key, Trial
from tvf.listening.webmushra import configuration


def test_webmushra():
    from tvf.listening.key import Stimulus

    trial = Trial("clip", {code: Stimulus("plus", f"{code}.wav", 0.0, {}) for code in (REFERENCE, "s1")})
    text = configuration(Key("tvf-1", 0, ["plus"], trial, {"trial01": trial}, False, 0.0), "s1.wav")
    assert yaml.safe_load(text)["pages"][3][1]["stimuli"] == {"s1": "s1.wav"} and "plus" not in text
