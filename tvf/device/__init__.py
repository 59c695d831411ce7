"""A model outside Python: the exported C, the plug-in, the emulated board and the live page.

Start with `export_c`. The C itself is in `tvf/assets/c`.
"""

# The families that have a version in C, with the sources that each adds to `common.c`.
C_FAMILIES = {"paper": ("paper.c",), "plus": ("plus_controller.c", "plus_filter.c", "plus_rate.c")}
EXPORTED = ("plus", "live", "paper")  # the shipped models of those families, which the page offers
DEFAULT_PREFIX = "tvf"
