# Every experiment at the size that it states.
most_trials: null
most_particles: null
longest_time: null
