import hashlib
import io
import tarfile
import threading
import zipfile
from contextlib import nullcontext
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from tvf import TvfError
from tvf.data import download

FILES = {"a/1.wav": b"one" * 999, "b/2.wav": b"two" * 999}


def zipped(files):
    contents = io.BytesIO()
    with zipfile.ZipFile(contents, "w") as archive:
        for name, data in files.items():
            archive.writestr(f"top/{name}", data)
    return contents.getvalue()


@pytest.fixture
def server(monkeypatch):
    """A loopback server that sends `body`, or only the start of it."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            served.requests += 1
            self.send_response(served.statuses.pop(0) if served.statuses else 200)
            self.send_header("Content-Length", str(len(served.body)))
            self.end_headers()
            self.wfile.write(served.body[: served.cut])

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as served:
        served.body, served.cut, served.requests = zipped(FILES | {"notes.txt": b""}), None, 0
        served.statuses = []
        monkeypatch.setattr("pooch.core.time.sleep", lambda seconds: None)
        threading.Thread(target=served.serve_forever, daemon=True).start()
        yield served
        served.shutdown()


@pytest.fixture
def source(server):
    listing = "".join(f"{hashlib.sha256(data).hexdigest()} {name}\n" for name, data in FILES.items())
    origin = [{"url": f"http://127.0.0.1:{server.server_port}/toy.zip", "strip": "top/"}]
    digest = hashlib.sha256(listing.encode()).hexdigest()
    return download.Source("toy", "speech", "CC0", "", ["*.wav"], [origin], files=2, digest=digest)


def test_a_download_is_verified_kept_and_mended(server, source):
    folder = download.download(source)
    assert {name: (folder / name).read_bytes() for name in download.source_files(source, folder)} == FILES
    download.download(source)
    assert server.requests == 1
    (folder / "a/1.wav").write_bytes(b"rot")
    with pytest.raises(TvfError, match="checksum"):
        download.verify(source)
    assert (download.download(source) / "a/1.wav").read_bytes() == FILES["a/1.wav"]


@pytest.mark.parametrize(
    "fault",
    [
        {"cut": 500},
        {"body": b"<html>"},
        {"body": zipped(FILES | {"a/1.wav": b"x"})},
        {"body": zipped({"a/1.wav": b"x"})},
    ],
)
def test_a_bad_download_is_never_taken_for_a_good_one(server, source, fault):
    good = dict(vars(server))
    vars(server).update(fault)
    with pytest.raises(TvfError, match="download failed"):
        download.download(source)
    assert download.location(source) is None
    vars(server).update(good)
    assert download.download(source) == download.verify(source)


@pytest.mark.parametrize(("statuses", "works", "requests"), [([503, 429], True, 3), ([503] * 4, False, 4)])
def test_a_failed_download_is_tried_three_more_times(server, source, statuses, works, requests):
    server.statuses = list(statuses)
    with nullcontext() if works else pytest.raises(TvfError, match=str(statuses[-1])):
        download.download(source)
    assert (download.location(source) is not None, server.requests) == (works, requests)


def test_a_tar_archive_gives_its_wanted_files(server, source):
    with tarfile.open(fileobj=(contents := io.BytesIO()), mode="w:gz") as archive:
        for name, data in (FILES | {"notes.txt": b"x", ".hidden.wav": b"x"}).items():
            member = tarfile.TarInfo(f"top/{name}")
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    server.body, entry = contents.getvalue(), source.origins[0][0]
    folder = download.download(
        replace(source, origins=[[entry | {"url": entry["url"].replace("zip", "tar.gz")}]])
    )
    assert sorted(path.name for path in folder.parent.rglob("*.wav")) == ["1.wav", "2.wav"]


def test_a_mirror_folder_is_held_to_the_archive_checksum(server, source, tmp_path):
    entry = source.origins[0][0] | {"checksum": f"md5:{hashlib.md5(server.body).hexdigest()}"}
    source = replace(source, origins=[[entry]], digest=None)
    (tmp_path / "toy.zip").write_bytes(zipped(FILES))
    with pytest.raises(TvfError, match="MD5"):
        download.download(source, str(tmp_path))
    (tmp_path / "toy.zip").write_bytes(server.body)
    assert download.download(source, str(tmp_path)).is_dir()
    assert server.requests == 0


def test_adopting_and_listing(tvf_command, refused, assets, tmp_path):
    refused("found 0 files", "data", "adopt", "gtcrn", tmp_path)
    refused("not here yet", "data", "verify", "gtcrn")
    refused("did you mean 'gtcrn'", "data", "download", "gtcr")
    assert tvf_command("data", "adopt", "gtcrn", assets / "models")[0] == 0
    assert tvf_command("data", "download", "rnnoise", "--mirror", assets / "models")[0] == 0
    assert tvf_command("data", "verify")[1].count("verified") == 2
    assert tvf_command("data")[1].count(" here ") == 2


def test_every_source_has_a_licence_and_a_checksum():
    for source in download.manifest().values():
        assert source.licence and source.credit
        for entry in (entry for origin in source.origins for entry in origin):
            # A tar archive can hold links, so it must be checked before it is unpacked.
            assert "checksum" in entry or (source.digest and not entry["url"].endswith(".tar.gz"))
