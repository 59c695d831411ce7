from tvf.study.runner import Stage, runs_table, sources_table


def test_stages():
    from tvf.project import PROJECT

    stage = Stage({"profile": "open", "out": "", "settings": "", "from_scores": True})
    assert ["valentini-test", "test only", "1648", "CC-BY-4.0"] in sources_table(stage).rows
    assert (
        runs_table(stage.results()).rows[0][0] in stage.results().record.recipes
        and stage.folder == PROJECT.resolve()
    )
