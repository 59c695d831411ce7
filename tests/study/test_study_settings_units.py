from tvf.models.architecture import Architecture
from tvf.study.settings import amended, load_profile
from tvf.training.recipe import Recipe


def test_settings():
    assert amended(Recipe(), {"width": "16", "snrs_db": "0, 5"}) == Recipe(
        Architecture(width=16), snrs_db=(0, 5)
    )
    assert load_profile("paper").recipes["paper"].optimiser == "adam"
