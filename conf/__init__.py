"""The Hydra configs of the `crnpf` command. The package holds only data, and is installed as `crnpf_conf`.

`crnpf_pipeline.config` composes them, and docs/config.md describes the keys.

config.yaml   The root: the default option of each group, and the top-level keys.
experiment/   The defaults of each kind of experiment, and the presets that `crnpf reproduce` runs.
problem/      Sets of parts that several presets share.
model/        The built-in models.
filter/       The method of filtering, and the options of the particle filter.
cluster/      Where the trials run.
scale/        Upper limits on the size of a run.
"""
