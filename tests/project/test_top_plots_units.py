from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from tvf.filters.bands import FRAME
from tvf.plots import (
    action_figure,
    draw_action,
    draw_map,
    log_frequency,
    loss_figure,
    save_figure,
    three_panels,
)
from tvf.runtime.action import AXIS_HZ


def test_plots():
    log_frequency(axes := Figure().subplots())
    assert axes.get_xscale() == "log" and axes.get_xticklabels()[3].get_text() == "1k"

    draw_map(axes := Figure().subplots(), np.full((3, len(AXIS_HZ)), -5.0), "A cut", gain=True)
    assert axes.collections[0].norm(0) == 0.5

    level_db = np.zeros((3, len(AXIS_HZ)))
    top, _, bottom = three_panels(level_db, level_db - 20, level_db - 20).axes[:3]
    assert top.collections[0].get_clim() == bottom.collections[0].get_clim()

    from tvf.runtime.action import action_of

    action = action_of(np.random.default_rng(0).normal(0, 0.01, 4 * FRAME))
    assert action_figure(action, "Hiss").get_suptitle() == "Hiss"

    assert loss_figure([[1, 5, 4], [2, 3, 2], [3, 2, 3]]).axes[0].lines[2].get_xdata() == 2

    from tempfile import TemporaryDirectory

    with TemporaryDirectory() as folder:
        save_figure(Figure(), path := Path(folder, "empty.pdf"))
        assert b"CreationDate" not in path.read_bytes()

    with TemporaryDirectory() as folder:
        draw_action(action, "音.wav", path := Path(folder, "hiss.svg"))
        assert "?.wav" in path.read_text(encoding="utf-8")
