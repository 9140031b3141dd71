"""The exact engine: the filtering equations, solved on a finite state projection (FSP).

Between observations, the unnormalized distribution p of the hidden counts follows the chemical master
equation of the hidden reactions, with a loss at the total propensity a(x) of those that would have been seen:

    dp/dt = p Q - p a

At an observation, p(x) is multiplied by the observation's density in the state x. The likelihood is the total
mass at the end. The state space is infinite in general, so p is kept on a finite set of states that follows
the mass (Munsky and Khammash 2006, J. Chem. Phys. 124, 044104). What leaves that set is recorded, and bounds
the error. The layers, each of which imports only from those above it:

    kernels/     vector code: a model's propensities and densities, sums of masses, banded elimination
    step/        one step in time: grow the projection, propagate, apply an observation, prune
    bound/       the upper bound on the likelihood, from the mass that was dropped
    solve/       one pass through all the series at one resolution, from the initial distribution on
    matrices/    the same pass by transition matrices, where many rows share their spacing
    control/     many parameter values, each solved more finely until its error is small enough
    smoothing/   the hidden states: the forward-backward algorithm
    settings.py  where the error control starts, as learnt from the last batch
    engine.py    all of that behind the `Engine` interface

Two words recur. A *stop* is a time at which the solver halts; see `observations.schedule`. A *lane* is one
element of a SIMD vector: with several lanes, each holds another parameter value, and all share the states.
"""
