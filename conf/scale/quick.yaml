# Upper limits on the sizes, for a first look. They do not apply to a size given on the command line.
most_trials: 16
most_particles: 2000
longest_time: 100
