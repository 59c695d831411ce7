"""What the tests of sound files share."""

import io
import os
import struct
import sys

import av
import numpy as np
import pytest
import soundfile
from mutagen.id3 import ID3, TIT2

from tvf.media.reading import open_audio

RATE = 48_000
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals, limits or links")
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs forked workers and /proc")
APE_ITEM = struct.pack("<II", 6, 0) + b"Title\0Take 1"
APE_TAG = APE_ITEM + b"APETAGEX" + struct.pack("<4I", 2000, len(APE_ITEM) + 32, 1, 0) + bytes(8)


def id3_tag():
    tag = ID3()
    tag.add(TIT2(text="Take 1"))
    tag.save(file := io.BytesIO(), v2_version=3)
    return file.getvalue()


TAGGERS = {
    "id3v2": lambda data: id3_tag() + data,
    "id3v1": lambda data: data + b"TAGTake 1".ljust(128, b"\0"),
    "ape": lambda data: data + APE_TAG,
}


def read(path):
    with open_audio(path) as recording:
        return np.concatenate([np.empty((0, recording.channels)), *recording.blocks]), recording


def save(path, x, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, x, RATE, **options)
    return path


def names(folder):
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if not path.is_dir())


def reference(path):
    """Every sample that FFmpeg decodes, with none of our code."""
    with av.open(path) as container:
        to_float = av.AudioResampler("dbl")
        channels = container.streams.audio[0].channels
        frames = [done for frame in container.decode(audio=0) for done in to_float.resample(frame)]
    return np.concatenate([np.empty((0, channels)), *(f.to_ndarray().reshape(-1, channels) for f in frames)])
