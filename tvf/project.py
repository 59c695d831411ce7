"""Where the package finds its own files, in a clone or installed from a wheel.

The pipeline needs the settings, the manifest and its own notebooks. A clone has them at its top; a wheel
carries a copy inside the package.
"""

import os
from importlib.resources import files
from pathlib import Path

# That copy is how we tell the two apart. Either way, `PROJECT` has a clone's layout, so no other module needs
# to care.
ASSETS = Path(str(files("tvf"))) / "assets"
IN_CLONE = not (ASSETS / "project").is_dir()
PROJECT = ASSETS.parent.parent if IN_CLONE else ASSETS / "project"


def data_folder() -> Path:
    """Where corpora are kept: `$TVF_DATA`, else `data/downloads` in a clone, else the user's cache.

    Corpora take gigabytes, so the user can say where they go. The variable is read at each call, and an
    installed package never writes among its own files.
    """
    if chosen := os.environ.get("TVF_DATA"):
        return Path(chosen).expanduser()
    if IN_CLONE:
        return PROJECT / "data" / "downloads"
    return Path(os.environ.get("XDG_CACHE_HOME", "~/.cache")).expanduser() / "tvf"
