"""Vector machine code for the hot loops.

The engines are Numba functions that know no model, so they compile once per installation. Their
innermost loops are built here, as explicit vectors in Numba's code generator (llvmlite), from a
model's expression trees. That takes a fraction of a second per network and leaves nothing to an
auto-vectorizer. No fast-math flag is set, so every processor rounds the same way.
"""
