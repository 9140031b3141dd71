"""Compile a model's reactions, readings and events into machine code that works on many states at once.

A *kernel* is a function of machine code that works on SIMD vectors, each *lane* of which holds one particle
or state. The functions here that *emit* a kernel run once, when a model is first used, and build its code
with `crnpf.vector`. The engines call the kernels between and at *stops*: the times at which an engine halts,
for an observation, a change of covariates, a reset or an output. "The paper" is Rathinam and Yu
(arXiv:2010.04346), and its algorithms are cited by number.

What both engines use:

    structure    all that decides a network's code, and the layout of its states and constants
    calls        the arguments of each kernel
    terms        expression trees to vector code
    emitter      the base of each engine's set of kernels
    events       fires the model's events: assignments that are triggered or scheduled
    draws        the random numbers in those assignments, which only particles and paths can draw
    densities    the log density of a row of readings, and an upper bound on it
    ranges       the probability of a censored reading
    stops        the schedule of the data, in the form that compiled code reads
    windows      cuts time into windows in which the propensities have tight bounds

What particles and simulated paths use:

    network      compiles and loads the kernels below
    reactions    their common parts
    step         one firing by Gillespie's direct method
    timed_step   one firing by thinning, where rates depend on time or there are events
    leap         one step of tau-leaping
    packing      keeps the unfinished particles side by side
    evolve       the loop that takes particles through an interval with those kernels
    updates      what happens at a stop: an observed jump, a row of readings or a reset
    weights      weights, resampling and histograms, which are the same for every model
"""
