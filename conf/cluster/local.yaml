# Worker processes on this machine.
kind: local
workers: null  # one for each core that this process may use
batch: null  # trials per task; by default, about a second's worth
timeout: 60  # seconds to wait for a first worker
