"""The command `crnpf reproduce`: run every preset experiment, and then build the report.

The presets are the figures and the table of Rathinam and Yu (arXiv:2010.04346) and, unless --paper is given,
the further experiments in docs/paper.md. Their jobs are merged into one plan, so that they share a cluster.
"""

from argparse import Namespace
from pathlib import Path

from crnpf import InputError

from ..config.compose import presets
from ..config.jobs import Plan, plan
from .run import print_config, run_and_report

# The keys that would change what problem a preset solves.
_REFUSED_KEYS = ("experiment", "model", "model_file", "page", "data_file", "interval", "system_size")


def main(arguments: Namespace) -> int:
    """Plan all the presets with the command's overrides, and run them or print their configs."""
    for override in arguments.overrides:
        key = override.partition("=")[0].lstrip("+~")
        if key.split(".")[0] in _REFUSED_KEYS:
            raise InputError(
                f"reproduce runs the paper's own experiments and models; set {key} with `crnpf run`"
            )
    # The further experiments compare filters, so `filter` applies to the paper's items alone.
    without_filter = [
        override for override in arguments.overrides if not override.lstrip("+").startswith("filter")
    ]
    plans = [
        plan([f"experiment={name}", *(arguments.overrides if section == "paper" else without_filter)])
        for name, section in presets().items()
        if section == "paper" or not arguments.paper
    ]
    whole = Plan([job for each in plans for job in each.jobs], plans[0].cluster, plans[0].settings)
    if arguments.cfg:
        return print_config(whole)
    if whole.reduced:
        default_out = "results-quick"
    elif arguments.paper:
        default_out = "results-paper"
    else:
        default_out = "results"
    return run_and_report(whole, Path(default_out))
