"""Runs experiments: the paper's, of which it writes a typed record, and your own.

Start with `settings`, then `runs` for what is trained and `experiments` for what is scored.
`your_training` and `your_comparison` are `tvf.train` and `tvf.compare`.
"""
