"""Exact likelihoods and hidden states with one or two random effects, by quadrature.

The likelihood of a series is the integral, over its effects b, of p(data | b) p(b). Any exact engine gives
p(data | b), by taking the effects for further unknown parameters. All series use nodes of one lattice, so one
solve at a node serves every series that needs it, with the same transition matrices.

    engine.py          the `Engine` interface
    states.py          hidden states, as a mixture over the nodes
    quadrature.py      a set of integrals: rough at first, and then to the accuracy that is asked
    integrand.py       the effects at the nodes, and the likelihoods there
    lattice.py         the adaptive trapezoidal rule, and its error control
    interpolation.py   spares most solves at the finer nodes
"""
