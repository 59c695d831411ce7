from tvf.course.widgets import explore, schedule_picture


def test_widgets():
    slider, shown = explore(schedule_picture).children
    assert (slider.description, slider.value) == ("step", 4)
