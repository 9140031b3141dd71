# What `dvc exp run -S` can change. `preset` leaves each experiment the size that its config states.
seed: 1
scale: paper
trials: preset
particles: preset
