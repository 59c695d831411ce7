from tvf.study.collecting import movement
from tvf.study.results import Movement


def test_movement():
    # A model whose head ignores its input is a fixed equaliser, and does not move. The trained one does.
    from tvf.data.sample import sample_pair
    from tvf.models.loading import load_model

    model, sound = load_model("paper"), [sample_pair()[0][:48_000]]
    assert movement(model, sound).top_db > movement(model, sound).mean_db > 0.1
    model.head.weight.data.zero_()
    assert movement(model, sound) == Movement(0, 0)
