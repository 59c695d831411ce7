from tvf.commands.denoising import commands, fit


def test_fitting():
    assert [command.callback for command in commands.registered_commands] == [fit]
