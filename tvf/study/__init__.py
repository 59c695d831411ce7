"""Our rerun of the paper's experiments, and `tvf.compare`.

Start with `settings`, then `runs` for what is trained and `experiments` for what is scored.
"""
