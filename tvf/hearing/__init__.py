"""Audiograms, the model of the ear, and its two indices, HASPI and HASQI.

Start with `protocols`, which scores a recording, and `audiograms`, which reads a listener's file.
"""
