"""Scoring: the metrics, the baselines and the score files. Start with `scoring`."""
