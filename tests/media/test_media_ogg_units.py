from tvf.media.formats import Report
from tvf.media.framing import Excerpt
from tvf.media.ogg import _checksum, links


def test_ogg():
    assert _checksum(b"\1") == 0x04C1_1DB7.to_bytes(4, "little")  # the polynomial itself

    import io

    import numpy as np
    import soundfile

    one = io.BytesIO()
    soundfile.write(one, np.zeros(8000), 8000, format="OGG")
    chain = io.BytesIO(one.getvalue() * 2)
    chain.name = "chain.ogg"
    assert [soundfile.info(link).frames for link in links(Excerpt(chain), Report())] == [8000, 8000]
