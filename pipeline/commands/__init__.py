"""The subcommands of `crnpf`. `cli` calls the `main(arguments)` of one, which returns the exit status.

Four commands call the library directly, in this process:

simulate        `crnpf simulate` writes simulated paths as a table.
filter          `crnpf filter` estimates the hidden species.
infer           `crnpf infer` samples the posterior of the parameters.
maximize        `crnpf maximize` finds their maximum likelihood estimate.
filter_output   Formats the result of `crnpf filter`.
shared          Reads the model and the data for those four.
outputs         Checks and writes their --out and --plot.

Three work with experiments and their stores:

run             `crnpf run` runs one experiment or a sweep on a cluster.
reproduce       `crnpf reproduce` runs every preset.
report          `crnpf report` makes figures and tables from the stores.
"""
