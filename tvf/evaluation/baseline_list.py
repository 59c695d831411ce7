"""The other people's denoisers that ours are compared with, by name.

The settings and the report read this list without loading the code that runs them.
"""

BASELINES = {
    "rnnoise": "RNNoise",
    "gtcrn": "GTCRN-DNS3",
    "ulunas": "UL-UNAS",
    "deepfilternet3": "DeepFilterNet3",
}
SMALL_BASELINES = ("gtcrn", "ulunas")  # which our own models are designed against
RETRAINED = "deepfilternet3_retrained"  # which a study trains itself
