"""`tvf reproduce`: runs the study and then the report, through the stage notebooks.

Start with `runner`. The stages themselves are in `nbs/reproduce`.
"""
