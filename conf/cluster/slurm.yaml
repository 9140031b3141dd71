# Workers in the jobs of a batch system.
kind: jobqueue
system: SLURM  # or PBS, SGE, LSF, OAR, Moab, HTCondor
workers: 8  # the maximum; the cluster grows and shrinks with the work
batch: null
timeout: 3600  # seconds to wait in the queue with no worker
# Arguments of dask-jobqueue's cluster class; add others with +cluster.options.NAME=VALUE.
options:
  cores: 1
  memory: null  # for a whole job; by default, 2GB for each of its cores
  walltime: "01:00:00"
  queue: null
  interface: null
