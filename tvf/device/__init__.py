"""A model outside Python: the exported C, the plug-in, the emulated board and the live page.

Start with `export_c`. The C itself is in `tvf/assets/c`.
"""
