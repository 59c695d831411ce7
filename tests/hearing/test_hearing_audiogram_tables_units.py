from tvf.hearing.audiogram_tables import readings


def test_audiogram_tables():
    for text in ("Hz;Left\n250;20\n500;25", "Ear,250,500\nLeft,20,25", '{"Left": {"250": 20, "500": 25}}'):
        assert [(r.heading, r.frequency, r.level) for r in readings(text)] == [
            ("Left", "250", "20"),
            ("Left", "500", "25"),
        ]
