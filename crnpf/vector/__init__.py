"""Vector machine code, with its compiler, cache and threads. Nothing here knows any chemistry.

The engines are Numba functions that know no model, so they compile once per installation. Their
innermost loops are kernels: explicit vectors, built with Numba's code generator (llvmlite). That takes
a fraction of a second and leaves nothing to an auto-vectorizer. No fast-math flag is set, so every
processor rounds the same way.
"""
