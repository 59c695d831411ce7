from tvf.data.download import digests
from tvf.files import file_digest


def test_digests():
    from tvf.project import ASSETS

    path = ASSETS / "plus.safetensors"
    assert digests([path]) == digests([path]) == {path: file_digest(path)}
