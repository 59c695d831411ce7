import numpy as np

from tvf.runtime.buffering import BlockResampler, PromptResampler


def test_resampling():
    # Across the pass band, the two agree to within a thousandth. What is left is a slight droop in soxr's treble,
    # at ratios that are not whole. The tones fade in, since soxr only approximates its first few samples.
    for rates in ((44_100, 48_000), (48_000, 16_000)):
        tones = np.linspace(50, 0.9 * min(rates) / 2, 10)[:, None]
        x = np.hanning(4410) * np.sin(2 * np.pi * tones * np.arange(4410) / rates[0])
        prompt = PromptResampler(*rates, len(x))
        y = np.hstack([prompt.process(x[:, :50], False), prompt.process(x[:, 50:], True)])
        assert np.abs(y - BlockResampler(*rates, len(x)).process(x, True)).max() < 1e-3
