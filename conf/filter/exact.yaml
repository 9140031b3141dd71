# The exact filter: a finite state projection of the chemical master equation.
method: exact
