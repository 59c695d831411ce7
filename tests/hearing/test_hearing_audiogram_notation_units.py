from tvf.hearing.audiogram_tables import EARS, Reading, decibels, hertz, named


def test_audiogram_notation():
    assert named(EARS, "audiogram_levels_l") == named(EARS, "Level", "leftEar") == "left"
    assert named(EARS, "Left and right") is named(EARS, "dB re 20 µPa") is None

    assert [hertz(Reading("", text, "")) for text in ("250", "0,25", ".25 kHz", "1.5k")] == [
        250,
        250,
        250,
        1500,
    ]

    levels = ("22,5", "-5 dB HL", "NR", "No response", ">100", "90 NR", "110+")
    assert [decibels(Reading("", "", text)) for text in levels] == [22.5, -5, 120, 120, 105, 95, 115]
