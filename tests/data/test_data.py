import hashlib
import io
import tarfile
import threading
import zipfile
from contextlib import nullcontext
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
import soundfile

from tvf import TvfError
from tvf.data import download
from tvf.data.corpora import hold_out, load_corpus, split_of
from tvf.data.folders import folder_clips
from tvf.data.mixing import SNRS_DB, Mixer
from tvf.data.pools import rms
from tvf.data.sample import SAMPLE
from tvf.data.testsets import load_tests, mixtures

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
        monkeypatch.setattr(download, "PAUSES_S", (0, 0))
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


@pytest.mark.parametrize(
    ("statuses", "works", "requests"), [([503, 429], True, 3), ([503] * 3, False, 3), ([404], False, 1)]
)
def test_a_failed_download_is_tried_again_unless_it_was_refused(server, source, statuses, works, requests):
    server.statuses = list(statuses)
    with nullcontext() if works else pytest.raises(TvfError, match=str(statuses[-1])):
        download.download(source)
    assert (download.location(source) is not None, server.requests) == (works, requests)


def test_a_tar_archive_gives_its_wanted_files_and_no_link(server, source):
    with tarfile.open(fileobj=(contents := io.BytesIO()), mode="w:gz") as archive:
        for name, data in (FILES | {"../outside.wav": b"x", "link.wav": b""}).items():
            member = tarfile.TarInfo(f"top/{name}")
            member.size, member.type = len(data), tarfile.REGTYPE if data else tarfile.SYMTYPE
            archive.addfile(member, io.BytesIO(data))
    server.body, entry = contents.getvalue(), source.origins[0][0]
    folder = download.download(
        replace(source, origins=[[entry | {"url": entry["url"].replace("zip", "tar.gz")}]])
    )
    assert sorted(path.name for path in folder.parent.rglob("*.wav")) == ["1.wav", "2.wav"]


def test_the_everyday_test_can_be_neither_trained_on_nor_made_of_training_data():
    for speech, noise in ((["librispeech-test"], ["sample"]), (["sample"], ["moodist"])):
        with pytest.raises(TvfError, match="may be trained on"):
            load_corpus(speech, noise)
    items = mixtures(["sample"], ["sample"], 20)
    trained = {clip.path for role in ("speech", "noise") for clip in split_of("sample", role)[0]}
    assert trained.isdisjoint(path for item in items for path in (item.clean, item.noisy))
    assert len({(item.noisy, item.snr_db) for item in items}) == 5 * len({item.noisy for item in items})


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
        assert all(source.digest or "checksum" in entry for origin in source.origins for entry in origin)


def test_validation_speakers_are_disjoint(assets):
    train, validation = split_of(str(assets / "data/mini/speech"), "speech")
    assert (len(train), len(validation)) == (120, 30)
    assert not {clip.path.parent for clip in train} & {clip.path.parent for clip in validation}


def test_the_test_speakers_cannot_be_trained_on(assets):
    with pytest.raises(TvfError, match="never trained on"):
        load_corpus([str(assets / "data/mini/test/clean")], ["sample"])
    with pytest.raises(TvfError, match="may be trained on"):
        load_corpus(["sample"], ["valentini-test"])


@pytest.mark.filterwarnings("ignore:.*speaker of its own")
def test_unusable_folders_are_refused(tmp_path):
    with pytest.raises(TvfError, match="no audio"):
        folder_clips(tmp_path)
    soundfile.write(tmp_path / "one.wav", np.zeros(48_000), 48_000)
    with pytest.raises(TvfError, match="at least two"):
        hold_out(folder_clips(tmp_path), "speakers")
    soundfile.write(tmp_path / "two.wav", np.zeros(47_000), 48_000)
    with pytest.raises(TvfError, match="silent"):
        load_corpus([str(tmp_path)], ["sample"])


def test_mixtures_are_seeded_and_use_the_seven_snrs():
    pools = load_corpus(["sample"], ["sample"]).train
    mixer = Mixer(pools, augment=False)
    noisy, clean = mixer.batch(range(70))
    np.testing.assert_array_equal(mixer.example(33)[0], noisy[33])
    assert not np.array_equal(replace(mixer, seed=1).example(33)[0], noisy[33])
    snrs = np.reshape([20 * np.log10(rms(s) / rms(x - s)) for x, s in zip(noisy, clean)], (10, 7))
    np.testing.assert_allclose(snrs.mean(axis=0), SNRS_DB, atol=1.5)


def test_the_hard_tests_rescale_each_files_own_noise():
    tests = load_tests("sample")
    clean, noisy = tests["standard"][0].read()
    for snr_db in (-5, 0, 5):
        noise = tests[f"hard_{snr_db}"][0].read()[1] - clean
        assert 20 * np.log10(rms(clean) / rms(noise)) == pytest.approx(snr_db, abs=1e-3)
        assert np.corrcoef(noise, noisy - clean)[0, 1] > 0.9999


def test_the_sample_is_small():
    assert sum(path.stat().st_size for path in SAMPLE.rglob("*")) < 5e6
