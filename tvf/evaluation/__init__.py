"""Scoring: the list of metrics, the baselines, and the score files.

Start with `metric_list`. `folders` is `tvf evaluate`, and `scoring` serves the study.
"""
