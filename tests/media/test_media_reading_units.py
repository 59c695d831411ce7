from tvf.media.reading import audio_files, open_audio


def test_reading():
    from tvf.project import ASSETS

    with open_audio(audio_files(ASSETS / "sample" / "noise")[0]) as recording:
        assert sum(map(len, recording.blocks)) == recording.frames == 8 * recording.rate
