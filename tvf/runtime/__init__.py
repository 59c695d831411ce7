"""Denoising without PyTorch: the compiled engines, `Stream`, `denoise` and `explain`.

Start with `denoise`. `denoise_file` joins it to `media`, and `engine` says what an engine must offer.
"""
