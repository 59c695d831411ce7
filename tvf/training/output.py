"""Import this from `tvf.training.loop`."""

from tvf.training.loop import only_writer  # noqa: F401
