import os
from pathlib import Path

from tvf.project import ASSETS, PROJECT, data_folder


def test_project():
    assert (PROJECT / "settings.ini").is_file() and (ASSETS / "sample").is_dir()

    from unittest.mock import patch

    with patch.dict(os.environ, TVF_DATA="~/corpora"):
        assert data_folder() == Path.home() / "corpora"
