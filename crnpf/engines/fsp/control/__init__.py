"""The error control: solve at many parameter values, each more finely until its error is small enough.

refinement.py   the rule by which a log-likelihood counts as right, and the search for a solve that meets it
batch.py        one round of solves, on SIMD vectors and threads
"""
