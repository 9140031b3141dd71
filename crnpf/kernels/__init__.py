"""The chemistry as kernels: what a network, its readings and its events do to a vector of states."""
