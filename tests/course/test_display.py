"""The chapters draw every picture. These are the parts that a stored output cannot show."""

import matplotlib.pyplot as plt
import numpy as np
import soundfile
from course_support import execute

from tvf.course.display import listen, plot_sweep, table


def test_each_clip_gets_a_player_whose_label_stays_text():
    players = listen(**{"a_b": np.ones(999), "<i>": np.ones(999)}).data
    assert players.count("<audio") == 2 and "a b" in players and "&lt;i&gt;" in players


def test_a_table_rounds_its_floats():
    assert table(["x"], [[np.float32(1 / 3)]]).data.endswith("| 0.33 |")


def test_a_sweep_draws_the_mean_and_its_interval_without_nan():
    axes, _ = plot_sweep([0], {"a": [[1, 3, np.nan]], "b": [[1, 2]]})
    np.testing.assert_allclose(axes.collections[0].get_segments()[0][:, 1], [2 - 1.96, 2 + 1.96])
    plt.close(axes.figure)


MOVE_A_SLIDER = """
from tvf.course.widgets import explore, schedule_picture
slider, shown = explore(schedule_picture).children
(before,) = shown.outputs
print(slider.description, slider.value)
slider.value = 7
(after,) = shown.outputs
print(before["data"]["image/png"] != after["data"]["image/png"])
"""
NAME_TWO_FILES = """
from tvf.course.widgets import own_recording
controls, shown = own_recording().children
name, button = controls.children
for act in (button.click, lambda: setattr(name, "value", "long.wav")):  # the second is what Enter does
    act()
    print(*(output["data"]["text/plain"][:7] for output in shown.outputs), sep="|")
"""


def printed(code, folder):
    return "".join(output.text for output in execute([code], folder)[0].outputs)


def test_a_widget_redraws_when_its_control_moves(tmp_path):
    assert printed(MOVE_A_SLIDER, tmp_path) == "step 4\nTrue\n"


def test_the_lab_recovers_from_a_wrong_name_and_finds_a_long_upload_above_its_folder(tmp_path):
    sound = np.random.default_rng(0).normal(0, 0.1, 31 * 8_000)
    soundfile.write(tmp_path / "long.wav", sound, 8_000)
    (tmp_path / "method").mkdir()
    assert printed(NAME_TWO_FILES, tmp_path / "method") == "There i\n<Figure|<IPytho\n"
