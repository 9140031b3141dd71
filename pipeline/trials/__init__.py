"""The code that runs on a worker for every kind of experiment.

job         `Job`, with all that a worker needs to run trials, and `Layout`, which declares their results.
batch       The Dask tasks, and the version of the code that client and workers must share.
steps       What the kinds have in common: simulating a path, filtering it, and reading the filter's result.
user_data   What the kinds `fit` and `maximize` have in common.
"""
