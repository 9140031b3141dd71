"""What runs on a worker, whatever the kind: a job, the steps of a trial, and a batch of trials."""
