"""Vector types and compiled loops, which make the filters fast.

A reader of the method need not open this package. Start with `compiling`, then `simd`.
"""
