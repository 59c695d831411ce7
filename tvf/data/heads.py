"""What the two ears of a head hear from each direction, as measured and stored in a SOFA file."""

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import soxr

from tvf.data.download import known_names, select, source_files, source_folder
from tvf.errors import PathError
from tvf.files import file_digest


@dataclass(frozen=True, eq=False)
class Head:
    """Impulse responses from directions in the horizontal plane, with or without a room."""

    responses: np.ndarray  # (directions, 2, taps): the left ear, then the right
    azimuths: np.ndarray  # in degrees from the front, positive to the left
    key: str

    def towards(self, azimuth: float) -> np.ndarray:
        """(2, taps): the responses from the nearest direction that was measured."""
        return self.responses[np.cos(np.radians(self.azimuths - azimuth)).argmax()]


def read_head(entry: str, rate: float) -> Head:
    """A SOFA file, or a name in the manifest, at this sample rate. It starts 2 ms before the first arrival."""
    path = Path(entry).expanduser()
    if entry in known_names():
        source = select([entry])[0]
        folder = source_folder(source)
        path = folder / source_files(source, folder)[0]
    try:
        with h5py.File(path) as sofa:
            azimuths, elevations, _ = sofa["SourcePosition"][:].T
            responses = sofa["Data.IR"][:][np.abs(elevations) < 1]
            own_rate = float(sofa["Data.SamplingRate"][0])
        responses = np.stack([soxr.resample(pair.T, own_rate, rate).T for pair in responses[:, [0, 1]]])
    except (OSError, KeyError, IndexError, ValueError) as error:
        raise PathError(path, f"not a SOFA file with two ears and level directions ({error})") from error
    peaks = np.abs(responses).max(axis=(0, 1))
    start = max(int(np.argmax(peaks > peaks.max() / 4) - 0.002 * rate), 0)
    azimuths = (azimuths[np.abs(elevations) < 1] + 180) % 360 - 180
    return Head(responses[..., start:].astype(np.float32), azimuths, file_digest(path))
