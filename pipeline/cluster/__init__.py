"""Start or connect to a Dask cluster, and schedule trials on its workers.

The *client* is the process of the `crnpf` command. It submits the tasks and writes all files, so the workers
need no shared file system. `execute` is the only user of this package. See docs/clusters.md.

connect           Opens a client to a local, a remote or a job-queue cluster.
queue_cluster     Configures and starts a cluster on a batch system such as SLURM.
queue_jobs        Submits, replaces and cancels the batch jobs that hold the workers.
tls               Keeps one broken TLS connection of such a cluster from breaking the others.
dispatch          The main loop, which submits trials and stores their results.
backlog           The trials of one store that are still to be submitted, and the size of their batches.
distributed_fit   Runs the sampler of one fit in the client, and its likelihoods on the workers.
health            Detects a cluster that can no longer do any work.
"""
