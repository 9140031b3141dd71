# A Dask scheduler and workers that you have started yourself.
kind: remote
address: null  # of a running `dask scheduler`
batch: null
timeout: 15  # seconds to wait for the scheduler, and for a first worker
patience: 600  # seconds to wait when every worker has gone in mid-run
tls: {ca_file: null, cert: null, key: null}
