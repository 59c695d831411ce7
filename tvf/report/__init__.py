"""Reads a study's record and scores, and makes the verdicts, tables, figures and PDF.

Start with `contents`, which lists the tables and figures, then `claims`. It runs no model.
"""
