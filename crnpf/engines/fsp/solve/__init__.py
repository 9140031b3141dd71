"""One solve: a pass of the finite state projection through the series, at one resolution.

prepared.py         a problem laid out for solving, with each thread's memory
solver.py           starts a pass, and gives the compiled code more memory when it asks
forward.py          the pass itself, in compiled code
snapshots.py        a shortcut for series that consist of one row of data
initial.py          the distribution from which each series starts
stationary.py       that distribution, if it is the network's stationary one
stationary_box.py   solves for it on one box of counts
distribution.py     the form in which Python holds such distributions
"""
