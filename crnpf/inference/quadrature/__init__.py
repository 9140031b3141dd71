"""Integrate one or two unknown parameters out by adaptive Gauss-Legendre quadrature, for the exact filter.

panels.py   the nodes along one parameter, and how they are refined
grid.py     their product grid, with the likelihood at each node along the way
"""
