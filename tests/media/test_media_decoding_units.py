from tvf.media.decoding import _Clock, decode, open_media, sound_tracks
from tvf.media.formats import Report, Slip
from tvf.media.framing import Excerpt


def test_decoding():
    clock = _Clock(48_000, True, Report(), count=48_000)
    assert clock.gap_before(1.5) == 24_000
    assert clock.gap_before(1.05) == 0 and list(clock.timing.slips) == [Slip(48_000, 2_400)]

    from tvf.project import ASSETS

    with (
        next((ASSETS / "sample" / "noise").iterdir()).open("rb") as file,
        open_media(Excerpt(file)) as container,
    ):
        recording = decode(sound_tracks(container)[0], Excerpt(file), Report())
        assert abs(sum(map(len, recording.blocks)) / recording.rate - 8) < 0.01
