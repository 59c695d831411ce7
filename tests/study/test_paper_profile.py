"""What the paper's own data needs, each tried on a miniature of it."""

import hashlib
import shutil
import threading
from dataclasses import replace
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import soundfile

from tvf import TvfError
from tvf.data import download
from tvf.data import download as digest_cache
from tvf.data.corpora import NoiseMix, corpus_summary, load_corpus, load_pool, unused_speakers
from tvf.data.pools import Clip
from tvf.study.runs import runs
from tvf.study.settings import load_profile

TRAIN = download.select(["valentini-train"])[0]


def write(folder, names, hz=None):
    for name in names:
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        sound = np.random.default_rng(list(name.encode())).normal(0, 0.01, 12_000)
        soundfile.write(
            path, sound + (0.3 * np.sin(2 * np.pi * hz * np.arange(12_000) / 48_000) if hz else 0), 48_000
        )
    return folder


def valentini(folder, speakers):
    return write(
        folder,
        (
            f"{side}_trainset_56spk_wav/p{300 + n}_001.wav"
            for side in ("clean", "noisy")
            for n in range(speakers)
        ),
    )


def test_an_address_with_no_file_name_is_fetched_from_a_server(tmp_path):
    corpus, origin = valentini(tmp_path / "corpus", 2), []
    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    for number, entry in enumerate(TRAIN.origins[0]):
        assert entry["url"].endswith("/content")
        archive = shutil.make_archive(
            str(tmp_path / "made"), "zip", corpus, entry["name"].removesuffix(".zip")
        )
        (tmp_path / str(number)).mkdir()
        served = shutil.move(archive, tmp_path / str(number) / "content")
        url = f"http://127.0.0.1:{server.server_port}/{number}/content"
        origin.append(entry | {"url": url, "checksum": f"md5:{hashlib.md5(served.read_bytes()).hexdigest()}"})
    try:
        assert len(list(download.download(replace(TRAIN, origins=[origin])).glob("*/*.wav"))) == 4
    finally:
        server.shutdown()


def test_one_source_that_fails_does_not_stop_the_others(tmp_path):
    (tmp_path / "here.wav").write_bytes(b"sound")
    sources = [
        replace(TRAIN, name=name, keep=["*.wav"], origins=[[{"url": f"x/{name}.wav"}]])
        for name in ("gone", "here")
    ]
    with pytest.raises(TvfError, match="gone: download failed"):
        list(download.download_all(sources, str(tmp_path)))
    assert download.location(sources[1])


@pytest.mark.parametrize("count", [56, 58])
def test_the_split_is_the_papers_whatever_the_count_of_speakers(tmp_path, count):
    download.adopt(TRAIN, valentini(tmp_path / "corpus", count))
    corpus, left = load_corpus([TRAIN.name], [TRAIN.name]), unused_speakers([TRAIN.name])
    training, validation = (set(side.speech.groups) for side in (corpus.train, corpus.validation))
    assert (len(training), len(validation), len({*training, *validation, *left})) == (44, 12, count)
    assert set(corpus.train.noise.groups) == training
    assert all(name in corpus_summary(corpus, [TRAIN.name]) for name in left)


def test_a_large_pool_of_noise_does_not_drown_a_small_one(tmp_path):
    small, large = (
        str(write(tmp_path / f"{hz}", (f"{hz}x{n}.wav" for n in range(count)), hz))
        for hz, count in ((400, 3), (4_000, 60))
    )

    def share_of_the_small(mix):
        pool, rng = load_pool([small, large], "noise", False, mix), np.random.default_rng(0)
        return np.mean([np.abs(np.fft.rfft(pool.draw(rng, 480))).argmax() < 20 for _ in range(400)]), pool.key

    (plain, plain_key), (shared, shared_key) = map(share_of_the_small, (None, NoiseMix((0.5, 0.5))))
    assert plain < 0.1 and 0.42 < shared < 0.58 and plain_key != shared_key
    paper = runs(load_profile("paper"))
    assert paper["paper"].mix == NoiseMix((0.5, 0.5), True) and paper["narrow"].mix == NoiseMix()


def test_noise_that_is_named_after_demand_is_left_out_with_a_warning(tmp_path):
    named = ["PCAFETER_ch01.wav", "Demand/one.wav", "noise_TBUS_3.wav"]
    folder = str(write(tmp_path / "dns", [*named, "presto_1.wav", "demanding.wav", "fan.wav", "door.wav"]))
    with pytest.warns(UserWarning, match="overlaps DEMAND.* 3 files"):
        kept = load_pool([folder], "noise", False, NoiseMix(skip_demand=True)).groups
    assert kept and set(kept) <= {"presto", "demanding", "fan", "door"}


def test_a_second_start_neither_hashes_nor_decodes_the_corpus(tmp_path, monkeypatch):
    def start():
        download.download(TRAIN)
        return load_corpus([TRAIN.name], [TRAIN.name]).key

    monkeypatch.setattr(digest_cache, "SETTLED_S", -1)
    download.adopt(TRAIN, valentini(tmp_path / "corpus", 3))
    first = start()
    for owner, name in ((digest_cache, "file_digest"), (download, "file_digest"), (Clip, "read")):
        monkeypatch.setattr(owner, name, lambda *_: pytest.fail("a recording was read again"))
    assert start() == first
