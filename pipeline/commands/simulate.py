"""crnpf simulate"""

import json
import sys
from argparse import Namespace

import numpy as np

import crnpf

from .. import terminal
from .shared import PLOT_SUFFIXES, chosen_model, chosen_seed, prepare_output


def main(arguments: Namespace) -> int:
    model, seed = chosen_model(arguments), chosen_seed(arguments)
    if arguments.only_observed and not model.observed:
        raise crnpf.InputError("--only-observed needs observed species; name them with --observed")
    prepare_output("--out", arguments.out, (".csv", ".tsv", ".txt"), arguments)
    prepare_output("--plot", arguments.plot, PLOT_SUFFIXES, arguments)
    path = crnpf.simulate(model, t_end=arguments.t_end, seed=seed)
    frame = path["count"].to_pandas()
    final = dict(zip(model.species, path["count"].values[-1].tolist(), strict=True))
    drawn = path["parameter_value"].to_series().to_dict() if "parameter_value" in path else {}
    if arguments.only_observed:
        frame = frame[list(model.observed)]
        frame = frame[np.concatenate([[True], np.diff(frame.to_numpy()[:-1], axis=0).any(axis=1), [True]])]
    if arguments.out or not arguments.json:
        tabs = arguments.out and arguments.out.suffix.lower() == ".tsv"
        frame.to_csv(arguments.out or sys.stdout, sep="\t" if tabs else ",", lineterminator="\n")
    if arguments.plot:
        from ..views.single import draw_path, save_plot

        save_plot(draw_path, arguments.plot, path)
    events = path.sizes["time"] - 2
    if arguments.json:
        print(
            json.dumps(
                {
                    "time": arguments.t_end,
                    "seed": seed,
                    "events": events,
                    "species": final,
                    "parameters": drawn,
                }
            )
        )
        return 0
    console = terminal.out if arguments.out else terminal.err
    state = ", ".join(f"{name}={value:.15g}" for name, value in (final | drawn).items())
    console.print(f"{events:,} events up to time {arguments.t_end:g} (seed {seed}), ending at {state}")
    for file in filter(None, [arguments.out, arguments.plot]):
        console.print(f"Wrote {file}")
    return 0
