"""The small things that every other package uses. Nothing here knows about models.

errors      the exceptions and the warning, and helpers for their messages
limits      the limits that the manual states
arguments   checks on the arguments of public functions
text        reads a user's file, and decodes it
progress    combines the progress reports of parts of a computation
weights     the effective sample size
normal      the standard normal density, and the probability of a range
distinct    groups the equal columns of a table
blas        holds linear algebra to one thread, so that results are the same everywhere
"""
