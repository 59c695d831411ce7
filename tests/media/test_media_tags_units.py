from tvf.media.metadata import Extras
from tvf.media.tags import box, id3, vorbis_comments, with_items


def test_tags():
    from tvf.media.metadata import Chapter

    assert b"CHAPTER000=01:01:01.500" in vorbis_comments(
        Extras(chapters=[Chapter(3661.5, 3700, "Late")]), False
    )

    tag = id3(Extras({"title": "A talk"}))
    assert b"TIT2" in tag and id3(Extras(id3=tag)) == tag

    assert with_items(box(b"moov", box(b"ilst", b"")), b"new", (b"moov", b"ilst")) == box(
        b"moov", box(b"ilst", b"new")
    )
