"""The limits on the size of models, data and computations, beyond which crnpf refuses with a clear error.

docs/limits.md explains each to users, and a test keeps the two equal.
"""

MODEL_BYTES = 10_000_000
DATA_BYTES = 1_000_000_000
EXPRESSION_DEPTH = 100
EXPRESSION_TERMS = 5_000
SPECIES = 1_000
REACTIONS = 2_000
STOICHIOMETRY = 1_000
COUNT = 1_000_000_000_000
PARTICLES = 100_000_000
EVENTS = 100_000_000
RECORDED_EVENTS = 50_000_000
ARRAY_VALUES = 1_000_000_000
EXACT_STATES = 100_000
EXACT_NODES = 20_000
EXACT_WORK = 50_000_000_000
