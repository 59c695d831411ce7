import numpy as np
from matplotlib.figure import Figure

from tvf.filters.bands import FRAME
from tvf.plots import draw_action, draw_map, loss_figure, save_figure, three_panels
from tvf.runtime.action import AXIS_HZ, action_of

FLAT_DB = np.zeros((3, len(AXIS_HZ)))


def test_a_gain_is_white_at_0_db_on_a_logarithmic_axis():
    axes = Figure().subplots()
    draw_map(axes, FLAT_DB - 5, "A cut", gain=True)
    assert axes.collections[0].norm(0) == 0.5
    assert axes.get_yscale() == "log" and axes.get_yticklabels()[3].get_text() == "1k"


def test_input_and_output_share_a_colour_scale():
    top, _, bottom = three_panels([FLAT_DB, FLAT_DB - 20, FLAT_DB - 20]).axes[:3]
    assert top.collections[0].get_clim() == bottom.collections[0].get_clim()


def test_the_ring_marks_the_lowest_validation_loss():
    assert loss_figure([[1, 5, 4], [2, 3, 2], [3, 2, 3]]).axes[0].lines[2].get_xdata() == 2


def test_a_pdf_holds_no_date(tmp_path):
    save_figure(Figure(), tmp_path / "empty.pdf")
    assert b"CreationDate" not in (tmp_path / "empty.pdf").read_bytes()


def test_a_title_in_another_script_is_drawn_with_question_marks(tmp_path):
    action = action_of(np.random.default_rng(0).normal(0, 0.01, 4 * FRAME))
    draw_action(action, "音.wav", tmp_path / "hiss.svg")
    assert "?.wav" in (tmp_path / "hiss.svg").read_text(encoding="utf-8")
