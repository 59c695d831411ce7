"""Audiograms, the model of the ear, and its two indices, HASPI and HASQI. Start with `protocols`."""

STANDARD_LOSSES = (
    "mild",
    "moderate",
    "moderate_severe",
)  # here, since the settings need them without pyclarity
