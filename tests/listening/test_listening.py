"""`tvf listen`. Every rating here is made up: no person has listened."""

import json
import re
import shutil

import msgspec
import numpy as np
import pandas as pd
import pyloudnorm
import pytest
import soundfile
import yaml
from scipy import signal, stats
from support import ROOT

from tvf.data.sample import sample_pair
from tvf.data.testsets import Item
from tvf.errors import TvfError
from tvf.evaluation.metrics import si_sdr
from tvf.evaluation.scoring import UNPROCESSED
from tvf.hearing.audiograms import load_audiogram
from tvf.hearing.protocols import amplified, hearing_scores
from tvf.listening.analysis import analyse, as_text
from tvf.listening.prepare import (
    Key,
    Stimulus,
    Trial,
    anchor,
    configuration,
    read_key,
    true_peak_db,
    versions_of,
)

pytestmark = pytest.mark.filterwarnings("ignore:too few excerpts")
SYSTEMS = ["reference", "unprocessed", "mine", "anchor"]
HEADER = (
    "session_test_id,listener,session_uuid,trial_id,rating_stimulus,rating_score,rating_time,rating_comment"
)


def write(path, audio):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, audio, 48_000, "FLOAT")


@pytest.fixture
def clips(tmp_path, monkeypatch):
    """Three pairs, and a folder `mine` of outputs with half the noise, which are 20 dB down and 0.2 s late."""
    monkeypatch.chdir(tmp_path)
    pairs = {f"clip{n}": [x[12_000:84_000] for x in sample_pair(n)] for n in range(3)}
    for name, (noisy, clean) in pairs.items():
        write(tmp_path / f"pairs/clean/{name}.wav", clean)
        write(tmp_path / f"pairs/noisy/{name}.wav", noisy)
        write(tmp_path / f"mine/{name}.wav", np.pad((noisy + clean) / 20, (9_600, 0))[: len(clean)])
    return pairs


def prepared(tvf_command, tmp_path, out, *arguments):
    """The key, and the audio of each trial by system."""
    code, _, error = tvf_command(
        "listen", "prepare", "--test", "pairs", "--out", out, "--metric", "si_sdr", *arguments
    )
    assert code == 0 and error.startswith("tvf: warning: too few excerpts") and error.count("\n") == 1
    key = read_key(tmp_path / out)
    sounds = {
        trial.clip: {
            one.system: soundfile.read(tmp_path / out / one.file)[0] for one in trial.stimuli.values()
        }
        for trial in (key.training, *key.trials.values())
    }
    return key, sounds


def test_stimuli_are_in_time_equally_loud_and_what_the_key_says(clips, tvf_command, tmp_path):
    key, sounds = prepared(tvf_command, tmp_path, "out", "mine")
    assert key.systems == SYSTEMS and sounds.keys() == clips.keys() and len(key.trials) == 2
    for trial in key.trials.values():
        noisy, clean = (x[:-9_600] for x in clips[trial.clip])
        expected = dict(zip(SYSTEMS, (clean, noisy, noisy + clean, clean)))
        for stimulus in trial.stimuli.values():
            audio, source = sounds[trial.clip][stimulus.system], expected[stimulus.system]
            assert audio.shape == (len(clean), 2) and np.array_equal(*audio.T) and not audio[[0, -1]].any()
            assert pyloudnorm.Meter(48_000).integrated_loudness(audio) == pytest.approx(-23, abs=0.05)
            assert stimulus.delay_ms == 200 * (stimulus.system == "mine")
            if stimulus.system == "anchor":
                hz, gain = signal.welch(audio[:, 0], 48_000, nperseg=4096)
                assert gain[hz > 4_200].sum() < 1e-7 * gain.sum() and si_sdr(clean, audio[:, 0]) > 5
            else:
                assert si_sdr(source[480:-480], audio[480:-480, 0]) > 80
            if stimulus.system in ("unprocessed", "mine"):
                assert stimulus.scores == pytest.approx({"si_sdr": si_sdr(clean, source)}, abs=1e-3)


def test_nothing_on_the_server_reveals_a_system(clips, tvf_command, tmp_path):
    key, _ = prepared(tvf_command, tmp_path, "out", "mine", "live")
    text = (tmp_path / f"out/configs/{key.test_id}.yaml").read_text(encoding="utf-8")
    files = [path.relative_to(tmp_path / "out").as_posix() for path in (tmp_path / "out").rglob("*.wav")]
    assert not [
        word for word in ("mine", "live", "unprocessed", "anchor", "clip") if word in text + "".join(files)
    ]
    _, volume, training, (shuffled, *trials), finish = yaml.safe_load(text)["pages"]
    assert (volume["type"], training["id"], shuffled, finish["writeResults"]) == (
        "volume",
        "training",
        "random",
        True,
    )
    assert volume["stimulus"] in files and len(files) == 15 and "- - " not in text
    for page in trials:
        stimuli = key.trials[page["id"]].stimuli
        assert page["stimuli"] | {"reference": page["reference"]} == {
            code: one.file for code, one in stimuli.items()
        }
        assert list(page["stimuli"]) == sorted(page["stimuli"]) and not page["showConditionNames"]
    assert not trials[0]["stimuli"].keys() & trials[1]["stimuli"].keys()
    assert prepared(tvf_command, tmp_path, "again", "mine", "live")[0] == key
    assert prepared(tvf_command, tmp_path, "other", "mine", "--seed", 1)[0].training.clip != key.training.clip


def test_the_anchor_is_flat_to_its_corner_and_peaks_are_found_between_samples():
    response_db = 20 * np.log10(np.abs(np.fft.rfft(anchor(signal.unit_impulse(48_000, "mid")))) + 1e-12)
    assert np.abs(response_db[:3_501]).max() < 0.1 and response_db[4_000:].max() < -50
    tone = np.sin(np.pi * (np.arange(4_800) / 2 + 1 / 4)) * np.hanning(4_800)
    assert np.abs(tone).max() < 0.71 and abs(true_peak_db(np.column_stack([tone, tone]))) < 0.1


def test_the_last_page_waits_for_confirmation_and_takes_any_code(tmp_path, browser_page):
    finish = yaml.safe_load(configuration(made_up_key(tmp_path / "key.json"), "a.wav"))["pages"][-1]
    assert "Keep this page open until" in finish["popupContent"] and "Send again" in finish["popupContent"]
    browser_page.set_content(finish["content"] + "<input id='listener'>")
    browser_page.fill("#listener", "R&D7+%22")
    assert browser_page.input_value("#listener") == "R-D7--22"


def test_each_ear_gets_its_gain_and_all_stimuli_share_one_peak_limit(clips, tvf_command, tmp_path):
    (tmp_path / "ears.csv").write_text("Hz,Left,Right\n250,60,10\n1000,70,20\n6000,90,40\n", encoding="utf-8")
    ears = [load_audiogram("ears.csv", side)[1] for side in ("left", "right")]
    before, plain = prepared(tvf_command, tmp_path, "plain", "mine", "--trials", 1)
    key, aided = prepared(tvf_command, tmp_path, "aided", "mine", "--trials", 1, "--audiogram", "ears.csv")
    assert key.test_id != before.test_id and key.attenuation_db > 10 and before.attenuation_db == 0
    for clip, versions in aided.items():
        for system, audio in versions.items():
            for channel, audiogram in enumerate(ears):
                wanted = amplified(plain[clip][system][:, 0], audiogram)[110:-110] * 10 ** (
                    -key.attenuation_db / 20
                )
                np.testing.assert_allclose(audio[:, channel], wanted, atol=1e-5)
    assert (
        -1.11 < max(true_peak_db(audio) for versions in aided.values() for audio in versions.values()) <= -1
    )

    trial = key.trials["trial01"]
    noisy, clean = (x[:-9_600] for x in clips[trial.clip])
    [scores] = (one.scores for one in trial.stimuli.values() if one.system == "unprocessed")
    by_ear = [hearing_scores(clean, [noisy], audiogram, "calibrated")[0]["hasqi"] for audiogram in ears]
    assert scores["hasqi"] == pytest.approx(max(by_ear), abs=1e-3)
    text = (tmp_path / f"aided/configs/{key.test_id}.yaml").read_text(encoding="utf-8")
    levels = {
        path: pyloudnorm.Meter(48_000).integrated_loudness(soundfile.read(path)[0])
        for path in (tmp_path / "aided").rglob("*.wav")
    }
    assert (
        levels[tmp_path / "aided" / yaml.safe_load(text)["pages"][1]["stimulus"]] > max(levels.values()) - 0.1
    )


def test_a_long_clip_is_cut_to_what_webmushra_takes(tmp_path, pair):
    for name, audio in zip(("noisy.wav", "clean.wav"), pair):
        write(tmp_path / name, np.resize(audio, 13 * 48_000))
    with pytest.warns(UserWarning, match="first 10 s"):
        versions = versions_of(Item("long", tmp_path / "clean.wav", tmp_path / "noisy.wav"), [UNPROCESSED])
    assert {len(audio) for audio, _ in versions.values()} == {480_000}


def test_a_test_that_cannot_be_made_is_refused_and_leaves_nothing(clips, refused, tmp_path):
    for name in ("anchor", "silent", "short", "both", *"abcdefghij"):
        shutil.copytree("mine", name)
    write(tmp_path / "silent/clip1.wav", np.zeros(72_000))
    write(tmp_path / "short/clip1.wav", clips["clip1"][0][:40_000])
    (tmp_path / "both/clip1.wav").rename("both/clip1_enhanced.wav")
    shutil.copy("pairs/noisy/clip1.wav", "both/clip1_noisy.wav")
    before, command = sorted(tmp_path.rglob("*")), ("listen", "prepare", "--test", "pairs", "--out")
    refused("never overwritten", *command, "mine", "plus")
    for cause, *arguments in (
        ("needs 4 clips", "mine", "--trials", 3),
        ("own stimuli", "anchor"),
        ("clip1_enhanced.wav", "both"),
        ("clip1_noisy.wav", "both"),
        ("room for 9 systems", *"abcdefghij"),
        ("clip1 from silent: the processed file is silent", "silent"),
        ("clip1 from short: the lengths differ", "short"),
        ("name it with --audiogram", "mine", "--ear", "left"),
    ):
        refused(cause, *command, "out", *arguments)
    assert sorted(tmp_path.rglob("*")) == before


def made_up_key(path, trials=20, name="a"):
    def trial(number):
        stimuli = {
            system if system == "reference" else f"s{name}{number}x{k}": Stimulus(
                system, "", 0, {"pesq": k + number / 100} if k in (1, 2) else {}
            )
            for k, system in enumerate(SYSTEMS)
        }
        return Trial(f"clip{number}", stimuli)

    key = Key(
        f"tvf-{name}", 0, SYSTEMS, trial(99), {f"trial{n:02}": trial(n) for n in range(trials)}, False, 0
    )
    path.write_bytes(msgspec.json.encode(key))
    return key


def made_up_rows(key, listener, ratings=(100, 30, 60, 20), misses=0, uuid=None):
    """One session. Its training ratings are all 0, and the others rise by 1 with each trial."""
    rows = []
    for number, (name, trial) in enumerate({"training": key.training, **key.trials}.items()):
        given = [89 if number <= misses else ratings[0], *(rating + number for rating in ratings[1:])]
        for code, rating in zip(trial.stimuli, given):
            rows.append(
                f"{key.test_id},made-up {listener},id-{uuid or listener},{name},{code},{rating * bool(number)},900,"
            )
    return rows


def saved(path, rows):
    path.write_text("\n".join([HEADER, *rows, ""]), encoding="utf-8")
    return path


def test_quartiles_are_over_ratings_and_intervals_over_listeners(tvf_command, tmp_path):
    key, noisy, mine = made_up_key(tmp_path / "key.json", 3), np.array([10, 30, 50]), np.array([61, 78, 96])
    rows = [row for n in range(3) for row in made_up_rows(key, n, (100, noisy[n], mine[n], 5))]
    results = saved(tmp_path / "mushra.csv", rows)
    code, text, error = tvf_command(
        "listen", "analyse", results, "--key", tmp_path, "--out", tmp_path / "out"
    )
    assert "80.0 [64.0, 97.0]" in text and "too few excerpts: 3, where ITU-R BS.1534 asks for 5" in error
    table = pd.read_csv(tmp_path / "out/summary.csv", index_col="system")
    expected = [mine.mean() + 2, *stats.ttest_1samp(mine + 2, 0).confidence_interval()]
    expected += [
        (mine - noisy).mean(),
        *stats.ttest_rel(mine, noisy).confidence_interval(),
        3,
        80,
        64,
        97,
        2.01,
    ]
    assert code == 0 and list(table.loc["mine"]) == pytest.approx(expected, abs=1e-3)
    assert "+48.3 [+42.1, +54.6]" in text and "pesq +1.00" in text and "Left out" not in text
    assert len(pd.read_csv(tmp_path / "out/ratings.csv")) == 3 * 3 * 4
    assert (tmp_path / "out/ratings.png").read_bytes().startswith(b"\x89PNG")
    assert analyse([results], [tmp_path], "mine").table.loc["unprocessed", "diff"] == pytest.approx(-145 / 3)


def test_listeners_are_screened_and_each_exclusion_is_explained(tmp_path):
    key, other = made_up_key(tmp_path / "key.json"), made_up_key(tmp_path / "other.json", name="b")
    rows = [
        *made_up_rows(key, "at 90", (90, 30, 60, 20)) * 2,  # sent twice
        *made_up_rows(key, "15 in 100", misses=3),
        *made_up_rows(key, "20 in 100", misses=4),
        *made_up_rows(key, "restarted", uuid="first")[:-5],
        *made_up_rows(key, "restarted"),
        *made_up_rows(key, "At 90", uuid="again"),
        *made_up_rows(other, "elsewhere"),
        *(row.rsplit(",", 3)[0] + ",100,900," for row in made_up_rows(key, "idle")),
        *made_up_rows(key, "cut"),
    ]
    results = saved(tmp_path / "mushra.csv", [*rows[:-1], rows[-1].removesuffix("0,900,")])
    analysis = analyse([results], [tmp_path / "key.json"])
    assert set(analysis.by_listener.index) == {"made-up at 90", "made-up 15 in 100", "made-up restarted"}
    assert analysis.left_out == [
        "made-up 20 in 100: rated the hidden reference below 90 in 4 of 20 trials",
        "made-up restarted: unfinished, with 75 of 80 ratings",
        "made-up At 90: a later session with the same listener code",
        "made-up elsewhere: its stimuli are not in the key, so it is of another test",
        "made-up idle: gave every stimulus 100",
        "made-up cut: unfinished, with 79 of 80 ratings",
    ]
    assert "Left out 6 of 9 sessions" in as_text(analysis)
    assert (
        "made-up elsewhere"
        in analyse([results], [tmp_path / "key.json", tmp_path / "other.json"]).by_listener.index
    )


@pytest.mark.parametrize(
    "again",
    [
        lambda table: table.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n").encode("cp1252"),
        lambda table: table.to_csv(index=False, sep="\t").encode("utf-16"),
        lambda table: table.to_csv(index=False, float_format="%.2E").encode(),
        lambda table: table.iloc[::-1, ::-1].to_csv(quoting=1).encode("utf-8-sig"),
        lambda table: f"sep=;\nMade up\n\n{table.to_csv(index=False, sep=';')};;;;;;;\n".encode(),
        lambda table: (table[:9].to_csv(index=False) + table[9:].to_csv(index=False)).encode(),
        lambda table: table.rename(columns=str.upper).drop(columns="LISTENER").to_csv(index=False).encode(),
    ],
)
def test_results_that_a_spreadsheet_saved_again_give_the_same_answer(tmp_path, again):
    key = made_up_key(tmp_path / "key.json", 2)
    results = saved(tmp_path / "mushra.csv", made_up_rows(key, "Zoë") + made_up_rows(key, 2, (95, 1, 2, 3)))
    (tmp_path / "again.csv").write_bytes(again(pd.read_csv(results, dtype={"rating_score": float})))
    first, second = (analyse([path], [tmp_path]).table for path in (results, tmp_path / "again.csv"))
    pd.testing.assert_frame_equal(first, second)


def test_one_listener_gets_means_without_intervals(tvf_command, tmp_path):
    results = saved(tmp_path / "mushra.csv", made_up_rows(made_up_key(tmp_path / "key.json", 5), 1))
    code, text, error = tvf_command("listen", "analyse", results, "--key", tmp_path, "--out", tmp_path)
    assert (
        code == 0
        and "+30.0" in text
        and "no intervals" in text
        and "nan" not in text
        and "warning" not in error
    )


def test_results_that_cannot_be_trusted_are_refused(refused, tvf_command, tmp_path):
    key, results = made_up_key(tmp_path / "key.json", 1), tmp_path / "ratings.csv"
    rows, command = made_up_rows(key, 1), ("listen", "analyse", results, "--key", tmp_path)
    for cause, changed in (
        ("line 10: the rating '101' is not", [*rows, rows[-1].replace(",21,", ",101,")]),
        ("line 10: contradicts", [*rows, rows[-1].replace(",21,", ",22,")]),
        ("line 10: the key has no stimulus 'sb0x3'", [*rows, rows[-1].replace("sa0", "sb0")]),
        ("line 10: has no session_uuid", [*rows, rows[-1].replace("id-1", "")]),
        ("line 10: has more cells", [*rows, rows[-1].replace(",21,", ",21,5,")]),
        ("no session counts; made-up 1: unfinished", rows[:-1]),
        ("hold no ratings", []),
    ):
        saved(results, changed)
        refused(cause, *command)
    for cause, content in (
        ("no row names", b""),
        ("needs one column rating_score", b"trial_id,rating_stimulus"),
        ("has no session_uuid", b"trial_id,rating_stimulus,rating_score\ntrial00,reference,100"),
    ):
        results.write_bytes(content)
        refused(cause, *command)
    refused("save it as CSV", "listen", "analyse", results.rename(tmp_path / "a.xlsx"), "--key", tmp_path)
    saved(results, rows)
    refused("did you mean 'mine'", *command, "--against", "min")
    code, _, error = tvf_command(*command, "--out", tmp_path)
    assert code == 1 and "never overwritten" in error
    key.systems = SYSTEMS[:3]
    (tmp_path / "other.json").write_bytes(msgspec.json.encode(key))
    refused("different systems", *command, "--key", tmp_path / "other.json")
    for cause, stored in (
        ("upgrade tvf", {"format": 2}),
        ("not the key", {"format": 1}),
        ("not the key", []),
    ):
        (tmp_path / "other.json").write_text(json.dumps(stored), encoding="utf-8")
        with pytest.raises(TvfError, match=cause):
            read_key(tmp_path / "other.json")


def test_the_key_of_an_earlier_release_decodes_ratings(tmp_path):
    key = read_key(path := ROOT / "tests/released/third/key.json")
    assert msgspec.to_builtins(key) == json.loads(path.read_text(encoding="utf-8"))
    results = saved(tmp_path / "mushra.csv", made_up_rows(key, 1, (100, 30, 60, 50, 20)))
    assert analyse([results], [path]).table.loc["plus", "diff"] == 30


def without_uuid(text):
    """As webMUSHRA 1.4.3 writes it."""
    return re.sub(r"session_uuid,|id-\w+,", "", text)


def sent_again(rows):
    """What a second press of Send writes."""
    return [re.sub(r"(listener,|made-up \w+,)", r"\1\1", row) for row in rows]


@pytest.mark.parametrize("version", [str, without_uuid])
def test_sending_again_changes_nothing(tmp_path, version):
    key = made_up_key(tmp_path / "key.json", 2)
    ann, bo = made_up_rows(key, "ann"), made_up_rows(key, "bo", (95, 1, 2, 3))
    expected = analyse([saved(results := tmp_path / "mushra.csv", ann + bo)], [tmp_path]).ratings
    for rows in (
        [HEADER, *ann, *bo],
        [HEADER, *ann, *bo, *sent_again(ann)],
        [*sent_again([HEADER, *ann]), *bo],  # the first press saved nothing
        [f"{row}," for row in (HEADER, *ann, *bo)] + sent_again(bo),  # padded by a spreadsheet
    ):
        results.write_text(version("\n".join(rows)), encoding="utf-8")
        analysis = analyse([results], [tmp_path])
        assert analysis.ratings.equals(expected) and not analysis.left_out


@pytest.mark.parametrize("version", [str, without_uuid])
def test_the_first_of_two_sittings_counts_unless_the_rows_may_have_been_sorted(tmp_path, version):
    key = made_up_key(tmp_path / "key.json", 2)
    first = made_up_rows(key, "ann", uuid="b")
    second = [row.replace(",900,", ",700,") for row in made_up_rows(key, "ann", (100, 9, 8, 7), uuid="a")]
    rows = first + made_up_rows(key, "bo", uuid="c") + second

    def analysed(rows):
        (tmp_path / "mushra.csv").write_text(version("\n".join([HEADER, *rows])), encoding="utf-8")
        return analyse([tmp_path / "mushra.csv"], [tmp_path])

    assert analysed(rows).by_listener.loc["made-up ann", "mine"] == 61.5
    orders = [sorted(rows, key=lambda row: row.split(",")[n]) for n in (3, 4, 5)]
    for order in (*orders, rows[::-1], sorted(rows, key=version)):
        with pytest.raises(TvfError, match="ambiguous: made-up ann sat twice"):
            analysed(order)
