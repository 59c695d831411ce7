"""Losses, recipes and the training loop. Start with `step`, then `recipe` and `loop`; `api` is `tvf.train`."""
