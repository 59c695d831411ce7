"""Losses, recipes and the training loop.

Start with `step`, then `recipe`, which holds every choice, and `loop`.
"""


