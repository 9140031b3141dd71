"""Turn the Hydra overrides of a command line into checked jobs.

`jobs.plan` is the entry point. A *sweep* runs every combination of the values of some keys, and each
combination is a *point*. An experiment may have several *parts*, such as the panels of a figure. Each part at
each point is one job, with one store. A *preset* is an experiment that `crnpf reproduce` runs. docs/config.md
describes the keys.

jobs         Builds the jobs, with the help of the other modules.
overrides    Parses the overrides, and expands a sweep into its points.
folders      Merges the built-in config folder with the user's.
compose      Has Hydra compose the config of one point.
schema       The dataclasses against which the config's sections are checked.
precedence   Decides which value wins when several sources set one key.
models       Loads a job's model, and applies the config's edits to it.
labels       Works out how a job appears in the report.
"""
