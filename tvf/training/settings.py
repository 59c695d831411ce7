"""Import these from `tvf.training.recipe`."""

from tvf.training.recipe import amended as changed  # noqa: F401
from tvf.training.recipe import ignored  # noqa: F401
