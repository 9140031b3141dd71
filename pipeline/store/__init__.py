"""Write, resume and read the Zarr stores that hold the results of trials.

There is one store for each job. Every variable in it has `trial` as its first dimension. Each trial has a
status and a checksum, so a run that was interrupted or a store that was damaged is completed by running only
the trials that lack a valid result. docs/stores.md specifies the format.

format    The format's version, the status codes and the checksum.
create    Creates an empty store, and writes any Dataset to Zarr as a whole.
writer    Adds trials to a store, and finds those that are missing.
reader    Loads the finished trials of a store, for the report.
journal   Saves the likelihoods of an unfinished fit, so that it can resume.
lock      Keeps two commands from writing to one output folder.
"""
