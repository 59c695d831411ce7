"""What tests of several packages share, besides the fixtures of `conftest.py`."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tvf.models.architecture import RECORDS

_FAMILIES = [record.kind for record in RECORDS.values() if record.ears == 1]
ONE_EAR = [name for family in _FAMILIES for name in family.shipped]
STREAMING = [name for family in _FAMILIES if family.streams for name in family.shipped]
ROOT = Path(__file__).parent.parent
TVF = str(Path(sys.executable).with_name("tvf"))


def needs(*programs):
    missing = [program for program in programs if not shutil.which(program)]
    return pytest.mark.skipif(bool(missing), reason=f"not installed: {', '.join(missing)}")


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, **options)
    assert done.returncode == 0, done.stderr.decode()[-3000:]
    return done.stdout
