"""Users' folders, in the layouts that they come in: no file is lost, and no voice is on both sides."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile

from tvf.data import download as digest_cache
from tvf.data.corpora import hold_out, load_corpus, load_pool, split_of
from tvf.data.folders import folder_clips, paired
from tvf.data.pools import Clip, without_silence
from tvf.data.testsets import load_tests, mixtures
from tvf.errors import TvfError
from tvf.files import file_digest

SPEAKERS = ("ann", "bo", "cy")


def write(folder, *names, seconds=0.3):
    """A different sound under each name."""
    for name in names:
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        rng = np.random.default_rng(list(name.encode()))
        soundfile.write(path, rng.normal(0, 0.05, int(48_000 * seconds)), 48_000)
    return str(folder)


def voices(clips):
    return {who for clip in clips for who in SPEAKERS if who in "/".join(clip.path.parts[-2:])}


def assert_split_by_speaker(folder, count, role="speech"):
    training, validation = split_of(str(folder), role)
    assert len(training) + len(validation) == count
    assert len(voices(training)) == 2 and len(voices(validation)) == 1
    assert not voices(training) & voices(validation)


@pytest.mark.parametrize("role", ["speech", "noise"])
def test_speakers_who_share_file_names_keep_all_their_pairs(tmp_path, role):
    write(
        tmp_path,
        *(f"{side}/{who}/{n}.wav" for side in ("clean", "noisy") for who in SPEAKERS for n in (0, 1)),
    )
    assert_split_by_speaker(tmp_path, 6, role)
    items = load_tests(str(tmp_path))["standard"]
    assert len({item.name for item in items}) == 6
    assert all(item.clean.parts[-2:] == item.noisy.parts[-2:] for item in items)


@pytest.mark.parametrize("name", ["all/{who}/{n}.wav", "a/b/{who}_{n}.wav", "all/{side}/{who}/{n}.wav"])
def test_a_wrapper_folder_is_no_speaker(tmp_path, name):
    write(
        tmp_path,
        *(
            name.format(who=who, n=n, side=s)
            for who in SPEAKERS
            for n in range(4)
            for s in ("clean", "noisy")
        ),
    )
    assert_split_by_speaker(tmp_path, 12)


def test_a_linked_speaker_is_followed(tmp_path):
    write(tmp_path / "corpus", "ann/0.wav", "bo/0.wav", "bo/1.wav")
    (tmp_path / "corpus/cy").symlink_to(write(tmp_path / "elsewhere", "2.wav", "3.wav"))
    assert_split_by_speaker(tmp_path / "corpus", 5)
    assert len(paired(tmp_path / "corpus", tmp_path / "corpus")) == 5


def test_a_nested_copy_stays_on_one_side(tmp_path):
    write(tmp_path / "corpus", *(f"{who}_1.wav" for who in SPEAKERS))
    shutil.copytree(tmp_path / "corpus", tmp_path / "read")
    shutil.move(tmp_path / "read", tmp_path / "corpus")
    with pytest.warns(UserWarning, match="3 files are copies"):
        assert_split_by_speaker(tmp_path / "corpus", 6)


def test_what_one_folder_holds_out_is_not_trained_on_from_another(tmp_path):
    first = write(tmp_path / "first", *(f"{who}_{n}.wav" for who in SPEAKERS for n in (0, 1)))
    second = write(tmp_path / "second", *(f"{who}_{n}.wav" for who in ("di", "ed", "flo") for n in (0, 1)))
    shutil.copy(split_of(first, "speech")[1][0].path, split_of(second, "speech")[0][0].path)
    with pytest.warns(UserWarning, match="1 files are left out of training"):
        assert len(load_pool([first, second], "speech", held_out=False).index) == 7


def test_dns_names_pair_by_their_number_and_may_share_a_clean_file(tmp_path):
    write(tmp_path / "clean", "clean_fileid_0.wav", "clean_fileid_1.wav", "clean_fileid_10.wav")
    write(
        tmp_path / "noisy", *(f"fan_snr{snr}_fileid_{n}.wav" for snr, n in ((5, 0), (9, 0), (5, 1), (5, 10)))
    )
    with pytest.warns(UserWarning, match="speaker of its own"):
        speech, noise = (split_of(str(tmp_path), role) for role in ("speech", "noise"))
    assert (sum(map(len, speech)), sum(map(len, noise))) == (3, 4)
    assert all({clip.minus for clip in n} == {clip.path for clip in s} for s, n in zip(speech, noise))
    pairs = paired(tmp_path / "clean", tmp_path / "noisy").values()
    assert len(pairs) == 4
    assert all(pair.clean[0].stem.split("_")[-1] == pair.processed[0].stem.split("_")[-1] for pair in pairs)


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("{who}/{n}.wav", "3d51037edc21"),
        ("{who}_{n}.wav", "0d54d21504c2"),
        ("only/{n}{who}.wav", "872813946a18"),
        ("{side}/{who}_{n}.wav", "ff8c8427a04e"),
        ("{side}/set{n}/{who}_{n}.wav", "a0b0b06633ff"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*speaker of its own")
def test_a_corpus_that_was_read_correctly_keeps_the_key_that_the_release_gave_it(tmp_path, name, key):
    names = (
        name.format(who=who, n=n, side=s) for who in SPEAKERS for n in (0, 1) for s in ("clean", "noisy")
    )
    assert load_corpus([folder := write(tmp_path / "corpus", *names)], [folder]).key == key


def test_a_cache_that_was_cut_short_is_decoded_again():
    pool = load_pool(["sample"], "noise", held_out=True)
    whole = pool.path.read_bytes()
    pool.path.write_bytes(whole[:-2])
    with pytest.warns(UserWarning, match="decoded again"):
        assert load_pool(["sample"], "noise", held_out=True).path.read_bytes() == whole


def test_an_unchanged_file_is_hashed_once_and_a_changed_one_again(tmp_path, monkeypatch):
    read = []
    monkeypatch.setattr(digest_cache, "SETTLED_S", -1)
    monkeypatch.setattr(digest_cache, "file_digest", lambda path: read.append(path) or file_digest(path))
    (path := tmp_path / "a").write_text("one", encoding="utf-8")
    first = digest_cache.digests([path])
    assert digest_cache.digests([path]) == first and len(read) == 1
    path.write_text("two", encoding="utf-8")
    os.utime(path, (1, 1))
    assert digest_cache.digests([path]) != first


def test_training_first_says_what_it_found_and_what_it_skipped(tmp_path, tvf_command):
    speech = write(tmp_path / "speech", *(f"{who}/{n}.wav" for who in SPEAKERS for n in (0, 1)))
    write(tmp_path / "speech", "ann/blip.wav", seconds=0.1)
    (tmp_path / "speech/notes.txt").touch()
    tiny = [f"--set={change}" for change in ("steps=1", "batch=1", "seconds=0.3", "validation_clips=1")]
    code, said, _ = tvf_command(
        "train", tmp_path / "a.safetensors", "--speech", speech, "--noise", "sample", *tiny
    )
    assert code == 0 and "Training speech: 2 speakers, 4 files" in said
    assert "Validation speech: 1 speakers, 2 files" in said
    assert "shorter than 0.2 s: 1, such as" in said and "blip.wav" in said and "notes.txt" in said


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


def test_the_everyday_test_can_be_neither_trained_on_nor_made_of_training_data():
    for speech, noise in ((["librispeech-test"], ["sample"]), (["sample"], ["moodist"])):
        with pytest.raises(TvfError, match="may be trained on"):
            load_corpus(speech, noise)
    items = mixtures(["sample"], ["sample"], 20)
    trained = {clip.path for role in ("speech", "noise") for clip in split_of("sample", role)[0]}
    assert trained.isdisjoint(path for item in items for path in (item.clean, item.noisy))
    assert len({(item.noisy, item.snr_db) for item in items}) == 5 * len({item.noisy for item in items})


def test_speakers_are_split_in_the_papers_proportion():
    training, validation = hold_out([Clip(Path(), f"p{n}") for n in range(56)], "speakers")
    assert (len(training), len(validation)) == (44, 12)


def test_the_silence_round_a_noise_is_dropped():
    assert len(without_silence(np.concatenate([np.ones(4_800), np.zeros(48_000)]))) == 4_800
