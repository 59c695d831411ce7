"""Choosing how strongly to denoise for one listener's audiogram. Start with `strengths`; `search` is `tvf fit`."""
