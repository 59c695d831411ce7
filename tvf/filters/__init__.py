"""The filters, as the chapters teach them.

Start with `rbj` for the sections and `serial` for the cascade. `backends` is the entry point, and `cookbook`
offers every kind of section.
"""


