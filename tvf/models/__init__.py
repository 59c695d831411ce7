"""The networks, their weights files, and the list of model families.

Start with `paper`. `families` lists the kinds of model, and `architecture` their sizes.
"""


