from tvf.media.metadata import Chapter, Extras, lost_extras


def test_metadata():
    before = Extras({"title": "A talk", "mood": "calm"}, chapters=[Chapter(0, 1, "One")])
    assert lost_extras(before, Extras({"TITLE": "A talk"})) == ["the chapters", "the tags (mood)"]
