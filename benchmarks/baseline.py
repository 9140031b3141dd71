"""The paper's filter in plain NumPy: uniform proposal, systematic resampling at every jump."""

import numpy as np

from crnpf import Model, Observations
from crnpf.model.expression import evaluate


class NumpyFilter:
    """For models with a fixed initial state and no priors."""

    def __init__(self, model: Model, particles: int) -> None:
        self.model, self.size, self.rng = model, particles, np.random.default_rng(0)
        self.moves = model.stoichiometry(model.hidden).T.astype(float)
        self.seen = model.stoichiometry(model.observed)
        self.observable, self.silent = np.flatnonzero(self.seen.any(1)), np.flatnonzero(~self.seen.any(1))
        self.laws = [reaction.propensity for reaction in model.reactions]
        start = model.to_dict()["species"]
        self.state = np.array([np.full(particles, float(start[name])) for name in model.hidden])

    def rates(self, state: np.ndarray, observed: np.ndarray, reactions: np.ndarray) -> list[np.ndarray]:
        counts = zip(self.model.hidden + self.model.observed, [*state, *observed], strict=True)
        values = {**self.model.parameters, **dict(counts)}
        return [evaluate(self.laws[index], values) for index in reactions]

    def evolve(self, observed: np.ndarray, span: float) -> np.ndarray:
        """Returns the log weights."""
        if not self.silent.size:
            return np.zeros(self.size) - span * sum(self.rates(self.state, observed, self.observable))
        log_weights = np.zeros(self.size)
        busy, state, left = np.arange(self.size), self.state, np.full(self.size, span)
        while busy.size:
            rates = self.rates(state, observed, self.silent)
            total = sum(rates)
            with np.errstate(divide="ignore"):
                wait = self.rng.standard_exponential(busy.size) / total
            log_weights[busy] -= np.minimum(wait, left) * sum(self.rates(state, observed, self.observable))
            fires = np.flatnonzero(wait < left)
            target, chosen = self.rng.random(busy.size) * total, np.zeros(busy.size, np.intp)
            for rate in rates[:-1]:
                target -= rate
                chosen += target >= 0
            busy, left = busy[fires], (left - wait)[fires]
            state = state.take(fires, axis=1) + self.moves.take(self.silent[chosen[fires]], axis=1)
            for row, counts in zip(self.state, state, strict=True):
                row[busy] = counts
        return log_weights

    def run(self, path: Observations, t_end: float) -> np.ndarray:
        """The mean of each hidden species at `t_end`."""
        for k, span in enumerate(np.diff(path.times)):
            log_weights = self.evolve(path.counts[k], span)
            fitting = np.flatnonzero((self.seen == path.counts[k + 1] - path.counts[k]).all(axis=1))
            rates = self.rates(self.state, path.counts[k], fitting)
            picks = self.rng.integers(fitting.size, size=self.size) if fitting.size > 1 else np.zeros(1, int)
            weights = np.exp(log_weights - log_weights.max()) * np.choose(picks, rates)
            self.state += self.moves.take(fitting[picks], axis=1)
            totals = np.cumsum(weights)
            edges = (totals / totals[-1] * self.size + self.rng.random()).astype(np.intp)
            self.state = self.state.repeat(np.diff(edges, prepend=0), axis=1)
        log_weights = self.evolve(path.counts[-1], t_end - path.times[-1])
        return np.average(self.state, axis=1, weights=np.exp(log_weights - log_weights.max()))
