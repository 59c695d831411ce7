"""The subcommands of `tvf`. Each reads its arguments, calls the library and prints.

Start with `denoising`.
"""
