"""python -m benchmarks [SECTION ...]"""

import sys

from . import (
    cells,
    clusters,
    commands,
    designs,
    effects,
    filters,
    indices,
    inference,
    iterated_filtering,
    kernels,
    polio,
    simulators,
    sizes,
    steps,
)

SECTIONS = {
    "baseline": filters.against_baseline,
    "large": filters.large_filters,
    "exact": filters.exact_against_particles,
    "equal_time": filters.error_at_equal_time,
    "likelihoods": inference.particle_likelihoods,
    "jsmfsb": inference.against_jsmfsb,
    "draws": inference.effective_draws,
    "parameters": inference.by_parameters,
    "threads": inference.two_threads,
    "exact_values": inference.exact_likelihoods,
    "more_data": inference.more_data,
    "histograms": designs.against_scipy,
    "more_snapshots": designs.more_snapshots,
    "traces": cells.against_a_dense_matrix,
    "linear_genes": cells.against_closed_forms,
    "more_effects": effects.more_series,
    "shared_paths": effects.shared_paths,
    "pypomp": steps.against_pypomp,
    "steps": steps.against_events,
    "polio": polio.against_numba,
    "if2": iterated_filtering.against_if2,
    "indices": indices.against_written_out,
    "groups": indices.more_groups,
    "smoothing": indices.smoothing,
    "networks": sizes.cost_by_reactions,
    "kernels": kernels.cost_of_an_event,
    "simulators": simulators.against_other_simulators,
    "startup": commands.startup,
    "sizes": sizes.growth,
    "workers": clusters.two_workers,
    "one_fit": clusters.one_fit,
    "genes": clusters.many_genes,
    "trials": clusters.many_trials,
    "reproduce": clusters.paper_and_additions,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - SECTIONS.keys():
        sys.exit(f"unknown section {min(unknown)}; choose from {', '.join(SECTIONS)}")
    for name in sys.argv[1:] or SECTIONS:
        print(f"\n{name}: {SECTIONS[name].__doc__}", flush=True)
        SECTIONS[name]()
