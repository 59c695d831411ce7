"""Corpora, training examples and test sets.

Start with `mixing`, which makes the examples, then `corpora`, which splits the recordings.
"""
