from tvf.media.reading import files_below


def test_listing():
    from tvf.project import ASSETS

    assert files_below(ASSETS / "sample") == sorted(
        path for path in (ASSETS / "sample").rglob("*") if path.is_file()
    )
