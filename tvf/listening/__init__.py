"""A listening test for webMUSHRA: its stimuli, its configuration, and the analysis of its results.

Start with `prepare`, which is `tvf listen prepare`. `analysis` is `tvf listen analyse`.
"""
