"""Import these from `tvf.models.architecture`."""

from tvf.models.architecture import FAMILIES, RECORDS, Family  # noqa: F401

CUSTOM = "custom"


def family_named(name: str) -> Family:
    return RECORDS[name].kind
