# What Rathinam and Yu (arXiv 2010.04346) print: [value, interval's low end, high end].
figures:
  fig01/cmtve: {store: fig01, target: A, printed: [0.0475, 0.0461, 0.0488]}
  fig02/bias: {store: fig02, target: A, printed: [-0.2810, -1.20427, 0.642256]}
  fig02/l2: {store: fig02, target: A, printed: [10.3159, 9.58143, 11.0014]}
  fig11/S/bias: {store: fig11_hidden, target: S, printed: [0.0156, -0.160955, 0.192202]}
  fig11/S/l2: {store: fig11_hidden, target: S, printed: [1.9723, 1.81684, 2.11637]}
  fig11/E/bias: {store: fig11_hidden, target: E, printed: [-0.0156, -0.192202, 0.160955]}
  fig11/E/l2: {store: fig11_hidden, target: E, printed: [1.9723, 1.81684, 2.11637]}

# `resampled` is a percentage, printed without an interval. Where the paper prints NaN, null stands here.
table1:
  linear:
    always: {l2: [9.7470, 9.0677, 10.3819], bias: [-0.3346, -1.2068, 0.5375]}
    adaptive: {l2: [10.0216, 9.3373, 10.6621], bias: [-0.0699, -0.9671, 0.8273], resampled: [0]}
    never: {l2: [10.0783, 9.4464, 10.6728], bias: [-0.4910, -1.3922, 0.4103]}
  circuit:
    always: {l2: [0.5638, 0.5241, 0.6009], bias: [0.0100, -0.0405, 0.0604]}
    adaptive: {l2: [0.5456, 0.5066, 0.5820], bias: [-0.0085, -0.0574, 0.0403], resampled: [75.85]}
    never: {l2: null, bias: null}
  toggle:
    always: {l2: [5.5083, 5.0655, 5.9181], bias: [0.3701, -0.1219, 0.8622]}
    adaptive: {l2: [5.5307, 5.0344, 5.9860], bias: [0.2406, -0.2541, 0.7353], resampled: [2.20]}
    never: {l2: [5.4175, 4.9015, 5.8886], bias: [-0.8134, -1.2930, -0.3339]}
  seir:
    always: {l2: [2.0853, 1.9323, 2.2279], bias: [-0.0176, -0.2043, 0.1691]}
    adaptive: {l2: [2.3726, 2.2102, 2.5245], bias: [0.1238, -0.0884, 0.3359], resampled: [9.91]}
    never: {l2: [2.0823, 1.9572, 2.2003], bias: [-0.0029, -0.1893, 0.1835]}
  linear_c2:
    always: {l2: [0.4099, 0.3850, 0.4334], bias: [0.0233, -0.0134, 0.0599]}
    adaptive: {l2: [0.4237, 0.3977, 0.4481], bias: [-0.0295, -0.0674, 0.0083], resampled: [23.00]}
    never: {l2: [0.5380, 0.5022, 0.5716], bias: [0.0628, 0.0149, 0.1106]}
  seir_kappa:
    always: {l2: [0.0377, 0.0354, 0.0398], bias: [0.0002, -0.003, 0.004]}
    adaptive: {l2: [0.0351, 0.0329, 0.0372], bias: [-0.003, -0.004, 0.0028], resampled: [20.61]}
    never: {l2: [0.0371, 0.0343, 0.0396], bias: [-0.0064, -0.0097, -0.003]}

# Why a number may not agree. The first pattern that matches its id applies.
causes:
  fig01/cmtve: >-
    The CMTVE belongs to one path. All weights are equal here, so it is that of independent draws from the
    exact distribution, which for our path is {error_of_independent_draws:.4f}. The paper's value needs a Poisson mean near 55,
    where paths give 100 plus or minus 14.
  table1/circuit/never/*: >-
    Each uniform choice among the reactions that fit a jump gives some particles weight zero, and without
    resampling none is left. The paper's NaN is this collapse, not an overflow.
  table1/seir/adaptive/l2: >-
    The paper's value lies well above the floor of this problem and above its own other two rows, though the
    three rules estimate the same mean.
  table1/seir_kappa/adaptive/bias: >-
    The printed value is not the centre of its own interval, which is -0.0006.
  table1/seir/adaptive/resampled: >-
    The share grows with the horizon, which the paper does not state. Its value is about what t_end=20 gives,
    so this row may have been run for a shorter time than we assume.
  table1/*/resampled: >-
    The paper does not define this share, and gives it no interval. Ours is pooled over all jumps; the mean of
    each trial's own share is {mean_share:.2f}.
  table1/*/never/*: >-
    Without resampling, a few particles carry all the weight, so the error depends strongly on the horizon and
    the number of particles, which the paper does not state.

assumptions:
  - [Sizes of Table 1, "500 trials, 1,000 particles", "As in the scatter figures; the printed intervals fit"]
  - [Horizons of Table 1, "20 for linear, circuit and toggle; 40 for the others", The error floors then fit the table]
  - [Trials in Figures 3 and 12, "500", "The captions say 500 and the text 1,000"]
  - [Prior of kappa, "uniform(0.1, 0.3)", "Its floor fits the table; that of uniform(0.15, 0.25) does not"]
  - [Priors in Figure 5, "c1: uniform(0.1, 0.5); c2: uniform(1, 5)", "Our choice, centred on the true values"]
  - [Priors in Figure 7, "alpha1: uniform(40, 60); alpha2: uniform(12, 20)", "Our choice, centred on the true values"]
  - [Priors in Figure 9, "alpha1: uniform(10, 30); alpha2: uniform(5, 13)", "Our choice, centred on the true values"]
  - ["Horizons of Figures 4, 6, 8 and 10", "10, 100, 1,000 and 40", Our choice]
  - [Times in Figures 3b and 12b, Every 5 up to 40, Our choice]
  - [68% bands, The 16% and 84% quantiles of the weighted particles, The paper does not define them]
  - [Share of jumps resampled, Pooled over all trials, The paper does not define it]
