import io

from tvf.media.formats import Report
from tvf.media.framing import Excerpt, check_whole, joined_files


def test_framing():
    def excerpt(data):
        file = io.BytesIO(data)
        file.name = "example"
        return Excerpt(file)

    assert Excerpt(excerpt(b"0123456789"), 2, 6, head=b"ab", tail=b"z").read() == b"ab2345z"

    one = b"ID3\x03\0\0\0\0\0\x04TIT2" + b"\xff\xfb sound"
    assert [part.read() for part in joined_files(excerpt(one * 2))] == [one, one]

    check_whole(excerpt(b"RIFF\xff\0\0\0AVI LIST\xf0\0\0\0movi"), report := Report(salvage=True))
    assert report.notes[0].startswith("truncated: the header promises 260 bytes")
