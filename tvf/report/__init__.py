"""The verdicts, tables, figures and PDF of a finished study. Start with `contents`, then `claims`."""
