"""Build, cache and run vector machine code. Nothing here knows about reactions; docs/vector.md is the guide.

The engines are Numba functions that know no model, so they compile once per installation. Their innermost
loops are *kernels*: functions on explicit SIMD vectors, built for each model with Numba's code generator
(llvmlite). That takes a fraction of a second and leaves nothing to an auto-vectorizer. No fast-math flag is
set, so every processor rounds the same way.

Building a kernel:

    arrays        the types of array that kernels and structs declare
    declaration   a kernel's arguments, and the calls to it from Numba and from Python
    lanes         the builder, in which a vector loop reads like NumPy
    elementary    random numbers, log, exp and the parts of densities
    worklist      packs the elements that still need work into full vectors
    samplers      kernels that draw binomial, Poisson and gamma numbers
    outline       cuts long kernels into pieces, which compile in linear time
    machine       compiles kernels for this processor, and loads them

The Numba side:

    jit           the decorators `entry`, `helper` and `view`
    struct        records that Python and compiled code share
    team          threads with a barrier, progress and Ctrl-C
    cache         keeps compiled code between processes
    patches       all that touches Numba's private parts
"""
