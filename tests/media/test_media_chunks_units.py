from tvf.media.chunks import WAV, header, mended, wav_format, wav_speakers
from tvf.media.formats import Report
from tvf.media.framing import Excerpt


def test_chunks():
    assert wav_speakers(wav_format("PCM_24", 48_000, 3, ("FL", "FR", "LFE")).body) == ("FL", "FR", "LFE")

    import io

    import soundfile

    unfinished = io.BytesIO(
        header(WAV, b"RIFF....WAVE", [wav_format("PCM_16", 8000, 1, ())], 0) + b"\1\2" * 500
    )
    unfinished.name = "unfinished.wav"
    assert soundfile.info(Excerpt(unfinished)).frames == 0
    assert soundfile.info(mended(Excerpt(unfinished), Report())).frames == 500
