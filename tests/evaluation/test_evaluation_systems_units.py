from tvf.evaluation.scoring import model_system


def test_systems():
    assert model_system("a", "paper").identity != model_system("a", "paper", alpha=0.5).identity
