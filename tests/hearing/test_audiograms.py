import json

import pytest

import tvf
from tvf.hearing.audiograms import load_audiogram

HZ, RIGHT, LEFT = [250, 1000, 4000], [20, 30, 60], [15, 25, 40]


@pytest.fixture
def load(tmp_path):
    def read(contents, *choices):
        (tmp_path / "ear").write_text(
            contents if isinstance(contents, str) else json.dumps(contents), "utf-8"
        )
        audiogram = load_audiogram(str(tmp_path / "ear"), *choices)[1]
        return audiogram.frequencies.tolist(), audiogram.levels.tolist()

    return read


def rows(header, *patterns):
    lines = [
        p.format(hz=hz, khz=hz / 1000, r=r, l=left) for p in patterns for hz, r, left in zip(HZ, RIGHT, LEFT)
    ]
    return "\n".join([header, *lines]) + "\n"


def clarity_listener(name, left, right):
    return {
        name: {"name": name, "audiogram_cfs": HZ, "audiogram_levels_l": left, "audiogram_levels_r": right}
    }


@pytest.mark.parametrize(
    "contents",
    [
        rows("Frequency (Hz),Right (dB HL),Left (dB HL)", "{hz},{r},{l}"),
        rows("Patient,Ann Lee\nAge,67\n\nkHz,L,R,Notes", "{khz},{l},{r},noise on the left"),
        rows("freq;AC_R;BC_R;AC_L;BC_L;UCL R;Masking L", "{hz};{r};5;{l};5;100;70"),
        rows("Frequency,Right,Left\nHz,dB HL,dB HL", "{hz},{r},{l}"),
        rows("Frequency (Hz)  Right ear  Left ear", "{hz}  {r}  {l}"),
        rows(
            "ear,type,frequency,level,masked", "R,air,{hz},{r},no", "L,air,{hz},{l},yes", "R,bone,{hz},5,no"
        ),
        rows("Right ear\nHz,dB", "{hz},{r}") + rows("Left ear\nHz,dB", "{hz},{l}"),
        rows("Right ear", "{hz},{r}") + rows("Left ear", "{hz},{l}"),
        "Ear,250,1000,4000\nRight,20,30,60\nLeft,15,25,40",
        "kHz;0,25;0,5;1;4;PTA\nRight AC;20;;30;60;37\nRight BC;5;5;5;5;5\nLeft AC;15;-;25;40;27",
        ",250 Hz,1k,4 kHz\nR,20,30,60\nL,15,25,40",
        "ID,Age,R250,R1000,R4000,L250,L1000,L4000\nL01,67,20,30,60,15,25,40",
        clarity_listener("L0001", LEFT, RIGHT),
        {"frequencies": HZ, "left": LEFT, "right": {"air": RIGHT, "bone": [5, 5, 5]}},
        {"leftEar": dict(zip(HZ, LEFT)), "rightEar": dict(zip(HZ, RIGHT))},
        [{"hz": hz, "left": left, "right": right} for hz, left, right in zip(HZ, LEFT, RIGHT)],
        [{"ear": "left", "freqs": HZ, "levels": LEFT}, {"ear": "right", "freqs": HZ, "levels": RIGHT}],
    ],
)
def test_either_ear_of_a_file_with_both(load, contents):
    assert load(contents, "right") == (HZ, RIGHT) and load(contents, "left") == (HZ, LEFT)
    with pytest.raises(tvf.TvfError, match="--ear left or --ear right"):
        load(contents)


@pytest.mark.parametrize(
    "contents",
    [
        rows("Frequency (kHz),Threshold (dB HL)", "{khz:.3f},{r}"),
        rows("", "{khz},{r}"),
        "0,25;20 dB HL\n1k;30\n.4e1 kHz;60",
        rows("dB Hz", "{r} {hz}"),
        rows("Frequency (Hz),Right,Masking level (dB)", "{hz},{r},70"),
        rows("Frequenz,Pegel,Masker (dB)", "{hz},{r},70"),
        rows("Hz,dB SPL,dB HL", "{hz},77,{r}"),
        rows("id,Hz,Level", "row{hz},{hz},{r}"),
        rows("Hz,Right,Left", "{hz},{r},") + "500,,\n750,n/a\n8000",
        "250,1000,4000\n20,30,60",
        "Ear;2.500e+02;1 000;4 000\nRight;20;30;60",
        rows("Hz,dB", "{hz:.3e},{r}"),
        {"frequencies": [*HZ, 8000], "levels": [*RIGHT, None]},
        list(zip(HZ, RIGHT)),
    ],
)
def test_one_ear_needs_no_choice(load, contents):
    assert load(contents) == load(contents, "right") == (HZ, RIGHT)


def test_a_choice_that_the_file_lacks_is_refused(load):
    listeners = clarity_listener("L0001", RIGHT, RIGHT) | clarity_listener("L0002", LEFT, RIGHT)
    assert load(listeners, "left", "L0002") == (HZ, LEFT)
    for cause, *arguments in [
        ("--listener: 'L0001', 'L0002'", listeners, "left"),
        ("no listener 'L3'", listeners, "left", "L3"),
        ("only for the right", rows("Hz,Right", "{hz},{r}"), "left"),
        ("unknown ear", listeners, "both"),
    ]:
        with pytest.raises(tvf.TvfError, match=cause):
            load(*arguments)


@pytest.mark.parametrize(
    ("cells", "level"),
    [("NR,", 120), ("No response,", 120), (">100,", 105), ("90,yes", 95), ("90 NR,", 95), ("110+,", 115)],
)
def test_no_response_gets_a_stated_level(load, cells, level):
    with pytest.warns(UserWarning, match=f"no response is taken as {level} dB HL at 8000 Hz"):
        assert load(rows("Hz,dB,No response", "{hz},{r},no") + f"8000,{cells}") == (
            [*HZ, 8000],
            [*RIGHT, level],
        )


@pytest.mark.parametrize(
    "contents",
    [
        b"frequency_hz,level_db\n250,20\n1000,32.5\n4000,50\n",
        "My left ear\r\n\r\nLevel (dB HL);Frequency (Hz)\r\n50;4000\r\n20;250\r\n32,5;1000\r\n;\r\n".encode(
            "utf-16"
        ),
        b"\xef\xbb\xbf250 Hz\t20 dB\n1 kHz\t32.5 dB\n4k\t50",
        json.dumps({"frequencies": [250, 1000, 4000], "levels": [20, 32.5, 50]}).encode(),
    ],
)
def test_audiogram_files_as_people_save_them(tmp_path, contents):
    (tmp_path / "ear").write_bytes(contents)
    audiogram = load_audiogram(str(tmp_path / "ear"))[1]
    assert (audiogram.frequencies.tolist(), audiogram.levels.tolist()) == ([250, 1000, 4000], [20, 32.5, 50])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("250,20\n500,x", "line 2: 'x' is not a number"),
        ("250;20\n1.000;30", "ambiguous"),
        ("250,20\n250,30", "once"),
        ("20,250\n30,500", "out of range"),
        ("hz,left db,right db\n250,20,30\n500,20,30", "--ear left or --ear right"),
        ("250,20,30\n500,20,30", "one frequency and one level"),
        ("hz,db\n250,20\n500,32,5", "more numbers than headings"),
        ("Hz,Threshold (dB SPL)\n250,46\n500,37", "in dB SPL"),
        ("# Thresholds in dBSPL\n250,46\n500,37", "in dB SPL"),
        ("Hz,Level\n,dB re 20 µPa\n250,46\n500,37", "in dB SPL"),
        ("250,46 dB SPL\n500,37 dB SPL", "in dB SPL"),
        ("Hz,Level,Unit\n250,46,dB SPL\n500,37,dB SPL", "in dB SPL"),
        ("dB SPL,250,500\nRight,46,37", "in dB SPL"),
        ('{"unit": "dB SPL", "frequencies": [250, 500], "levels": [46, 37]}', "in dB SPL"),
        ("Hz,Masking level (dB)\n250,70\n500,70", "only 'Masking level"),
        ("Hz,BC (dB HL)\n250,10\n500,10", "air conduction"),
        ("Hz,2023 (dB),2024 (dB)\n250,10,15\n500,10,15", "any of '2023 .dB.', '2024"),
        ("ID,250,500\nann,20,25\nbo,30,35", "--listener: 'ann', 'bo'"),
        ('{"frequencies": [250, 500], "levels": [1, 2, 3]}', "equal length"),
        ("Ear,,500,1000\nRight,20,25,30", "which is no frequency"),
        ("Ear;500;1.000;2.000\nRight;20;25;30", "ambiguous"),
        ("hz,db\n#REF!,20\n500,25\n1000,30", "not a number"),
        ("", "at least two"),
        pytest.param("[" * 100_000, "not valid JSON", id="deep"),
        pytest.param(f"[[250, {'9' * 5000}]]", "not valid JSON", id="long number"),
        pytest.param("250,20\n" * 200_000, "1 MB", id="large"),
        ('{"levels": [1, 2]}', "two lists"),
    ],
)
def test_bad_audiograms_are_refused(tmp_path, text, cause):
    (tmp_path / "ear").write_text(text, encoding="utf-8")
    with pytest.raises(tvf.TvfError, match=cause):
        load_audiogram(str(tmp_path / "ear"))
