from tvf.study.settings import Material, Profile


def test_datasets():
    material = Material(Profile("mine", subset=4, small_subset=2, reading_files=1, everyday_clips=3))
    assert set(material.small_subset) < set(material.subset) and len(material["hard_0"]) == 6
    assert (
        [item.snr_db for item in material["reading_peak"]]
        == [item.snr_db for item in material["everyday"]]
        == [-5, 0, 5]
    )
