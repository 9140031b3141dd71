"""crnpf reproduce"""

from argparse import Namespace
from pathlib import Path

from crnpf import InputError

from ..config.compose import presets
from ..config.jobs import Plan, plan
from .run import carry_out, print_config


def main(arguments: Namespace) -> int:
    for override in arguments.overrides:
        key = override.partition("=")[0].lstrip("+~")
        if key.split(".")[0] in (
            "experiment",
            "model",
            "model_file",
            "page",
            "data_file",
            "interval",
            "system_size",
        ):
            raise InputError(
                f"reproduce runs the paper's own experiments and models; set {key} with `crnpf run`"
            )
    # The further experiments compare filters, so `filter` applies to the paper's items alone.
    unfiltered = [
        override for override in arguments.overrides if not override.lstrip("+").startswith("filter")
    ]
    plans = [
        plan([f"experiment={name}", *(arguments.overrides if section == "paper" else unfiltered)])
        for name, section in presets().items()
        if section == "paper" or not arguments.paper
    ]
    whole = Plan([job for each in plans for job in each.jobs], plans[0].cluster, plans[0].settings)
    if arguments.cfg:
        return print_config(whole)
    return carry_out(
        whole, Path("results-quick" if whole.reduced else "results-paper" if arguments.paper else "results")
    )
