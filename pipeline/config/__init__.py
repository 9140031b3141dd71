"""From Hydra overrides to checked jobs."""
