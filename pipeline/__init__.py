"""The `crnpf` command line, and the pipeline that runs simulation studies and fits on a cluster.

The package is installed as `crnpf_pipeline`. It calls the library `crnpf`, which never imports it. An
experiment passes through four stages: a Hydra config becomes jobs, Dask workers run the trials of each job,
the results go into one Zarr store per job, and the report turns the stores into figures and tables.

A *trial* is one independent, seeded replicate, such as simulating a path and filtering it. A *job* is a set
of trials with the same settings. A *kind* of experiment defines what one trial computes.

cli         Parses the arguments, runs a command, and turns errors into exit statuses.
commands/   One module for each command.
config/     Turns Hydra overrides into checked jobs.
execute     Runs the trials that the stores of those jobs lack.
kinds/      What one trial computes, for each kind of experiment.
trials/     The job, the task that a worker runs, and the steps that the kinds share.
cluster/    Starts or connects to a Dask cluster, and schedules trials on its workers.
store/      Writes, resumes and reads the Zarr stores.
views/      The tables and the figure of each kind of experiment.
report/     Assembles those into the report of an output folder.
terminal    Prints messages, tables and progress.
stages      Generates dvc.yaml.
checkout    Runs the command on the code of the current checkout, for DVC.
"""
