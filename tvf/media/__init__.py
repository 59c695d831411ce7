"""Reading and writing sound: containers, tags, pipes and folders of recordings.

The names below are its interface. Start with `reading`, then `writing`.
"""

from tvf.media.jobs import make_plan  # noqa: F401
from tvf.media.listing import files_below  # noqa: F401
from tvf.media.reading import audio_files, open_audio, read_mono  # noqa: F401
from tvf.media.recording import Recording, Report  # noqa: F401
from tvf.media.writing import write_audio  # noqa: F401
