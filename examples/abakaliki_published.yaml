# The Abakaliki outbreak at the published rates. Up to day 90, Peter Neal's BDLikelihood reports a
# log-likelihood of -60.01865 for them.
# The epidemic began with one case, at an unknown time before the first removal. The table is the
# chance that exactly k more were infected before that removal; it holds for these rates only.
species:
  I:
    0: 4.61212121e-01
    1: 2.49625713e-01
    2: 1.34583787e-01
    3: 7.22751270e-02
    4: 3.86593991e-02
    5: 2.05953137e-02
    6: 1.09271090e-02
    7: 5.77353344e-03
    8: 3.03775762e-03
    9: 1.59152894e-03
    10: 8.30233731e-04
    11: 4.31205700e-04
    12: 2.22966802e-04
    13: 1.14773130e-04
    14: 5.88107446e-05
    15: 2.99958416e-05
    16: 1.52273455e-05
    17: 7.69336476e-06
    18: 3.86818223e-06
    19: 1.93537362e-06
    20: 9.63514112e-07
    21: 4.77258911e-07
    22: 2.35190228e-07
    23: 1.15297402e-07
    24: 5.62237392e-08
    25: 2.72699262e-08
    26: 1.31545328e-08
    27: 6.31039305e-09
    28: 3.01015075e-09
    29: 1.42768138e-09
    30: 6.73201245e-10
    31: 3.15563956e-10
    32: 1.47033385e-10
    33: 6.80905265e-11
    34: 3.13367912e-11
    35: 1.43308901e-11
  S: 119 - I
  R: 1
parameters: {beta: 0.0889, gamma: 0.0761}
reactions:
  - {name: infection, equation: S + I -> 2 I, propensity: beta * S * I / 119}
  - {name: removal, equation: I -> R, rate: gamma}
observed: [R]
