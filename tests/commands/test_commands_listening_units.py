from tvf.commands.scoring import analyse, listen, prepare


def test_listening():
    assert [command.callback for command in listen.registered_commands] == [prepare, analyse]
