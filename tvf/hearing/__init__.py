"""Audiograms, the model of the ear, and its two indices, HASPI and HASQI. Start with `protocols`."""
