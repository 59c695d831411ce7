"""The files that make an export a plug-in, and a denoised microphone in PipeWire.

LADSPA is the plug-in interface that FFmpeg and PipeWire both load. The wrapper is `assets/ladspa/plugin.c`.
It is the same for every model, because the exported header says whether the model is live or needs whole
frames.
"""

import json
import zlib
from pathlib import Path
from string import Template

from tvf.device.prefix import renamed
from tvf.errors import PathError
from tvf.project import ASSETS


def build_line(prefix: str) -> str:
    """The command that builds the plug-in, in the export's folder."""
    flags = "-std=c99 -O2 -shared -fPIC -fvisibility=hidden"
    return f"cc {flags} {prefix}_ladspa.c {prefix}.c -lm -o {prefix}_ladspa.so"


def wrapper(prefix: str) -> str:
    """The C source of the plug-in.

    Some hosts know a plug-in by a number, which must be under 2²⁴. We derive it from the prefix, so that two
    exports with different prefixes can be installed together. The mono label gets an even number, and the
    stereo label the next.
    """
    template = renamed((ASSETS / "ladspa" / "plugin.c").read_text(encoding="utf-8"), prefix)
    identifier = 2**23 + 2 * (zlib.crc32(prefix.encode()) % 2**22)
    return Template(template).substitute(build=build_line(prefix), identifier=identifier)


def pipewire_configuration(folder: Path, prefix: str) -> str:
    """A file for `pipewire.conf.d` that adds a denoised microphone, once the plug-in is built in `folder`.

    PipeWire's configuration names the built library by its full path, as a JSON string.
    """
    template = renamed((ASSETS / "ladspa" / "pipewire.conf").read_text(encoding="utf-8"), prefix)
    library = str(folder.resolve() / f"{prefix}_ladspa.so")
    if library.encode(errors="replace").decode() != library:
        raise PathError(folder, "PipeWire needs a path that is valid UTF-8; choose another folder")
    return Template(template).substitute(library=json.dumps(library, ensure_ascii=False))
