# Caps for a first look. A size given on the command line is not capped.
most_trials: 16
most_particles: 2000
longest_time: 100
