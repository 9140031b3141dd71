"""From a posterior to the hidden path and a forecast, against quadrature and conjugate laws."""

import functools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import crnpf
from crnpf.plots.densities import smooth_density
from support import EDGES, Z, assert_mean, network, no_warning, table

ESS = 1000
WEEKS = table([0, 7, 14, 21, 28], cases=[np.nan, 9, 12, 8, 11])
FILTERS = {"exact": crnpf.exact_filter, "particle": functools.partial(crnpf.particle_filter, seed=1)}


def incidence(**more):
    parts = {"readings": {"cases": "binomial(C, 0.5)"}, "resets": ["C"], "priors": {"lam": "gamma(2, 2)"}}
    return network({"C": 0}, {"0 -> C": "lam"}, **parts | more)


def gene():
    """It is slow, so its state at the end matters for long."""
    return network(
        {"OFF": 1, "ON": 0, "M": 0},
        {"OFF -> ON": "k * OFF", "ON -> OFF": 0.15, "ON -> ON + M": "make * ON", "M -> 0": 0.3},
        readings={"y": "poisson(0.5 + 2 * M)"},
        derived={"output": "make * ON"},
        priors={"k": "gamma(4, 0.1)", "make": "gamma(6, 0.35)"},
    )


CELLS = pd.DataFrame(
    {"series": [*"aaaa", *"bbb"], "time": [0, 1, 2, 3, 0, 1.5, 2.5], "y": [0, 3, 7, 14, 1, 0, 0]}
)


@functools.cache
def posterior_of_gene(method):
    with no_warning():
        return crnpf.infer(gene(), CELLS, t_end=5, method=method, ess=ESS, seed=1)


@functools.cache
def quadrature(label):
    """The series that comes last is smoothed given all the data."""
    data = pd.concat([CELLS[CELLS["series"] != label], CELLS[CELLS["series"] == label]])
    others, own = crnpf.read_observations(data, gene())
    assert own.label == label
    times = np.arange(0, 5.5, 0.5)
    return crnpf.exact_filter(gene(), [others, own], t_end=5, times=times, past=[1], smooth=True).sel(
        series=label
    )


def assert_near(found, mean, sd, effective):
    assert np.all(np.abs(found - mean) <= Z * sd / np.sqrt(effective) + 1e-9), (found, mean, sd)


def assert_draws_near(draws, mean, sd):
    """Draws share their parameters and states, so they count as the posterior's effective ones."""
    draws = draws.values.reshape(-1, draws.shape[-1])
    assert_near(draws.mean(axis=0), mean, sd, ESS)
    squares = np.square(draws - mean)
    assert_near(squares.mean(axis=0), np.square(sd), squares.std(axis=0), ESS)


@pytest.mark.parametrize("engine", ["particle", pytest.param("exact", marks=pytest.mark.long)])
def test_the_path_of_each_series_is_given_all_the_data(engine):
    with no_warning():
        times = np.arange(0, 5.5, 0.5)
        fit = FILTERS[engine](
            gene(), CELLS, t_end=5, times=times, past=[1], posterior=posterior_of_gene("exact")
        )
    for label in "ab":
        ours, exact = fit.sel(series=label), quadrature(label)
        effective = 1 / (1 / ESS + 1 / float(ours["smoothing_ess"]))
        for prefix in ("", "derived_", "past_"):
            assert_near(
                *(
                    each.values
                    for each in (ours[f"{prefix}mean"], exact[f"{prefix}mean"], exact[f"{prefix}sd"])
                ),
                effective,
            )
        chance = exact["pmf"].sel(count=slice(0, 8)).values
        assert_near(
            ours["pmf"].sel(count=slice(0, 8)).values,
            chance,
            np.sqrt(np.abs(chance * (1 - chance))),
            effective,
        )
        assert_near(
            ours["parameter_mean"].values,
            *(exact[f"parameter_{key}"].values[-1] for key in ("mean", "sd")),
            ESS,
        )
    assert float(fit["log_likelihood"]) == posterior_of_gene("exact").attrs["log_evidence"]


@pytest.mark.parametrize("engine", FILTERS)
def test_the_data_are_not_counted_twice(engine):
    """The unseen half of a week's cases is Poisson, at a rate with the posterior gamma(42, 1 / 14.5)."""
    posterior = crnpf.infer(incidence(), WEEKS, seed=1)
    fit = FILTERS[engine](incidence(derived={"rate": "lam"}), WEEKS, posterior=posterior)
    rate = stats.gamma(42, scale=1 / 14.5)
    unseen = stats.nbinom(42, 14.5 / 18)
    assert_near(fit["mean"].values[1:, 0], WEEKS["cases"].values[1:] + unseen.mean(), unseen.std(), ESS / 2)
    # Weighing the draws again would shrink this by a factor of 1.4.
    assert_near(fit["derived_sd"].values, rate.std(), rate.std(), ESS)
    assert_near(
        fit["derived_upper"].values, rate.ppf(0.84), np.sqrt(0.84 * 0.16) / rate.pdf(rate.ppf(0.84)), ESS / 2
    )


@pytest.mark.parametrize("engine", FILTERS)
def test_snapshots_and_observed_paths_take_a_posterior(engine):
    cells = network(
        {"M": 0},
        {"0 -> M": "k", "M -> 0": 1},
        start="stationary",
        readings={"y": "binomial(M, 0.5)"},
        priors={"k": "gamma(2, 2)"},
    )
    data = crnpf.read_observations(pd.DataFrame({"y": [0, 1, 4], "n": [3, 4, 1]}), cells, count="n")
    fit = FILTERS[engine](cells, data, posterior=crnpf.infer(cells, data, seed=1))
    unseen = stats.nbinom(10, 4.5 / 5)
    assert_near(fit["mean"].values.ravel(), np.array([0, 1, 4]) + unseen.mean(), unseen.std(), ESS / 2)

    model = network(
        {"A": 3, "B": 0}, {"A -> 0": "k * A", "A -> A + B": 1}, ["B"], priors={"k": "uniform(0.1, 2)"}
    )
    path = table([0, 0.3, 0.5, 1.4], B=[0, 1, 2, 3])
    fit = FILTERS[engine](model, path, t_end=3, posterior=crnpf.infer(model, path, t_end=3, seed=1))
    exact = crnpf.exact_filter(model, path, t_end=3, smooth=True)
    assert_near(fit["mean"].values, exact["mean"].values, exact["sd"].values, ESS / 2)


@pytest.mark.long
def test_particles_give_a_rare_state_its_weight():
    model = network(
        {"ON": {0: 0.9999, 1: 1e-4}, "C": 0},
        {"0 -> C": "k"},
        readings={"y": "poisson(5 + 4 * ON)"},
        priors={"k": "gamma(2, 0.1)"},
    )
    data = table(np.arange(8), y=9)
    posterior = crnpf.infer(model, data, method="exact", ess=100, seed=1)
    odds = 1e-4 / 0.9999 * (stats.poisson.pmf(9, 9) / stats.poisson.pmf(9, 5)) ** 8
    chance = odds / (1 + odds)
    for seed in range(3):
        fit = crnpf.particle_filter(model, data, posterior=posterior, particles=40_000, seed=seed)
        assert_near(
            fit["mean"].values[-1, 0], chance, np.sqrt(chance * (1 - chance)), float(fit["smoothing_ess"])
        )


def test_a_tail_of_the_posterior_that_behaves_otherwise_is_not_missed():
    low = stats.gamma(42, scale=1 / 14.5).ppf(0.004)
    model = network(
        {"C": 0, "X": f"20 * (lam < {low})"},
        {"0 -> C": "lam"},
        **{key: incidence().to_dict()[key] for key in ("readings", "resets", "priors")},
    )
    posterior = crnpf.infer(model, WEEKS, seed=1)
    fit = crnpf.exact_filter(model, WEEKS, times=(), posterior=posterior)
    # The draws are stratified, so a threshold is placed to within one of them.
    share = float((posterior["posterior"]["lam"] < low).mean())
    assert abs(fit["mean"].values[-1, 1] / 20 - share) <= 2 / int(fit["posterior_draws"]) < share


def test_columns_are_known_by_name():
    readings = {"cases": "binomial(C, 0.5)", "other": "poisson(C)"}
    data = WEEKS[1:].assign(other=20)
    data = pd.concat([WEEKS[:1], data])
    posterior = crnpf.infer(incidence(readings=readings), data, ess=100, seed=1)
    swapped = incidence(readings=dict(reversed(readings.items())))
    assert "mean" in crnpf.exact_filter(swapped, data, times=(), posterior=posterior)
    with pytest.raises(crnpf.InputError, match="other data"):
        crnpf.exact_filter(
            swapped, data.rename(columns={"cases": "other", "other": "cases"}), posterior=posterior
        )


@pytest.fixture(scope="module")
def weekly():
    return crnpf.infer(incidence(), WEEKS, ess=100, seed=1)


@pytest.mark.parametrize("engine", FILTERS)
@pytest.mark.parametrize(
    ("model", "data", "options", "cause"),
    [
        (incidence(readings={"cases": "binomial(C, 0.6)"}), WEEKS, {}, "another model.*`readings`"),
        (incidence(priors={"lam": "gamma(2, 3)"}), WEEKS, {}, "another model.*`priors`"),
        (incidence(resets=[]), WEEKS, {}, "another model.*`resets`"),
        (incidence().replace(values={"lam": 3}), WEEKS, {}, "another model.*this one has none"),
        (incidence(), WEEKS[:-1], {}, "other data.* 4 row.* 3"),
        (incidence(), WEEKS, {"t_end": 25}, "other data"),
        (incidence(), WEEKS.replace(12, 13), {}, "other data.*values in its rows"),
        (incidence(), WEEKS[1:], {"t_start": 1}, "other data.*start"),
        (incidence(), pd.concat([WEEKS, table([10], cases=np.nan)]), {}, "other data.*empty rows"),
    ],
)
def test_a_posterior_of_another_model_or_other_data_is_refused(weekly, engine, model, data, options, cause):
    with pytest.raises(crnpf.InputError, match=cause):
        FILTERS[engine](model, data, posterior=weekly, **options)


def test_what_is_no_posterior_is_refused(weekly, tmp_path):
    (tmp_path / "draws.csv").write_text("lam\n3\n")
    for other in (
        weekly["posterior"],
        weekly["posterior"].to_dataset(),
        tmp_path / "draws.csv",
        tmp_path / "no.zarr",
    ):
        with pytest.raises(crnpf.InputError, match="posterior"):
            crnpf.exact_filter(incidence(), WEEKS, posterior=other)


def test_a_posterior_serves_whatever_the_order_of_the_series_and_the_stated_values():
    few = posterior_of_gene("exact").isel(draw=slice(None, None, 500), missing_dims="ignore")
    model = crnpf.load_model(gene().to_dict() | {"parameters": {"k": 0.3}, "derived": {}})
    with pytest.warns(crnpf.CrnpfWarning, match=r"rests on 16 draw"):
        fit = crnpf.exact_filter(model, pd.concat([CELLS[4:], CELLS[:4]]), t_end=9, posterior=few)
    assert fit["posterior_draws"].values.tolist() == [16, 16]


@pytest.mark.parametrize("method", FILTERS)
def test_a_forecast_goes_on_from_the_hidden_state(method):
    forecast = posterior_of_gene(method)["predictions"]["y"]
    assert forecast.dims == ("chain", "draw", "row")
    for label, times in (("a", [4, 5]), ("b", [3.5, 4.5])):
        own, exact = (
            forecast[..., forecast["series"] == label],
            quadrature(label).sel(species="M", time=times),
        )
        assert own["time"].values.tolist() == times
        mean = 0.5 + 2 * exact["mean"].values
        assert_draws_near(own, mean, np.sqrt(mean + 4 * exact["sd"].values ** 2))


@pytest.mark.parametrize(
    ("method", "step", "every"), [("exact", None, None), ("particle", 2, None), ("exact", None, 14)]
)
def test_incidence_stays_incidence(method, step, every):
    posterior = crnpf.infer(incidence(step=step), WEEKS, t_end=56, every=every, method=method, seed=1)
    cases, days = posterior["predictions"]["cases"], every or 7
    assert cases["time"].values.tolist() == list(range(28 + days, 57, days))
    law = stats.nbinom(42, 14.5 / (14.5 + days / 2))
    assert_draws_near(cases, law.mean(), law.std())
    # Each path has the rate of its own draw.
    rates = posterior["posterior"]["lam"].sel(draw=cases["draw"])
    products = ((cases - law.mean()) * (rates - 42 / 14.5)).values.reshape(-1, cases.shape[-1])
    assert_near(products.mean(axis=0), days / 2 * 42 / 14.5**2, products.std(axis=0), ESS)


def test_closer_rows_leave_the_steps_of_a_forecast_alone():
    model = network({"X": 0}, {"0 -> X": "lam"}, step=7, readings={"y": "X"}, priors={"lam": "gamma(2, 2)"})
    counts = crnpf.infer(model, table([0, 7], y=[0, 20]), t_end=15, every=3.5, ess=100, seed=1)[
        "predictions"
    ]["y"]
    assert (counts[..., 0] == 20).all()
    assert counts[..., 1].mean() > 30
    with pytest.warns(crnpf.CrnpfWarning, match="cut its steps down to 1,"):
        crnpf.infer(incidence(step=7), WEEKS, t_end=30, every=1, ess=100, seed=1)


def test_a_filter_past_empty_rows_resets_as_the_forecast_does():
    model = incidence(resets={"C": "cases"}).replace(values={"lam": 3})
    fit = crnpf.exact_filter(model, pd.concat([WEEKS, table([35, 42], cases=np.nan)]), t_end=49)
    np.testing.assert_allclose(fit["mean"].values[-3:, 0], 21)


@pytest.mark.parametrize("unit", [1, 0.1 / 7, 7 / 365.25])
def test_a_filter_resets_past_the_data_at_their_spacing(unit):
    model, data = (
        incidence().replace(values={"lam": 3 / unit}),
        WEEKS.assign(time=(WEEKS["time"] * unit).round(7)),
    )
    times = unit * np.array([31.5, 35, 42, 45.5, 56])
    exact = crnpf.exact_filter(model, data, t_end=times[-1], times=times)
    np.testing.assert_allclose(exact["mean"][:, 0], [10.5, 21, 21, 10.5, 21], rtol=1e-5)
    assert_near(
        crnpf.particle_filter(model, data, t_end=times[-1], seed=1)["mean"].values[-1], 21, 21**0.5, 10_000
    )


def test_a_column_that_resets_a_species_keeps_its_own_spacing():
    model = network(
        {"C": 0, "D": 0},
        {"0 -> C": "lam", "0 -> D": 2},
        readings={"cases": "C", "deaths": "D"},
        resets={"C": "cases", "D": "deaths"},
        priors={"lam": "gamma(2, 2)"},
    )
    data = table(
        range(8), cases=[np.nan, *[3] * 7], deaths=[np.nan, np.nan, np.nan, 5, np.nan, np.nan, 7, np.nan]
    )
    forecast = crnpf.infer(model, data, t_end=12, seed=1)["predictions"]
    deaths = forecast["deaths"].dropna("row")
    assert deaths["time"].values.tolist() == [9, 12]
    assert_draws_near(deaths, 6, np.sqrt(6))
    law = stats.nbinom(23, 7.5 / 8.5)
    assert_draws_near(forecast["cases"], law.mean(), law.std())
    fit = crnpf.exact_filter(model.replace(values={"lam": 3}), data, t_end=11)
    np.testing.assert_allclose(fit["mean"][-1], [3, 4])


@pytest.mark.parametrize("method", FILTERS)
def test_a_forecast_has_the_inputs_of_empty_rows_and_remembers_events(method):
    model = network(
        {"C": 0},
        {"0 -> C": "lam * dose * open"},
        parameters={"open": 1},
        inputs=["dose"],
        events=[
            {"at": 1, "set": {"open": "open * 2"}},
            {"at": 2, "set": {"open": "open * 2"}},
            {"at": 4.5, "set": {"open": 0}},
        ],
        readings={"cases": "C"},
        resets=["C"],
        priors={"lam": "gamma(2, 2)"},
    )
    data = table([0, 1, 2, 3], cases=[np.nan, 3, 7, np.nan], dose=[1, 1, 1, 0.5])
    cases = crnpf.infer(model, data, t_end=5, method=method, seed=1)["predictions"]["cases"]
    assert cases["time"].values.tolist() == [3, 4, 5]
    law = stats.nbinom(12, 3.5 / (3.5 + np.array([4, 2, 1])))
    assert_draws_near(cases, law.mean(), law.std())


@pytest.mark.parametrize("method", FILTERS)
def test_a_forecast_changes_no_draw_and_has_the_same_bits_on_any_workers(method):
    options = {"method": method, "ess": 100, "seed": 1}
    plain, alone = (crnpf.infer(incidence(), WEEKS, t_end=end, threads=1, **options) for end in (None, 42))
    with ThreadPoolExecutor(2) as pool:
        shared = crnpf.infer(incidence(), WEEKS, t_end=42, executor=pool, **options)
    xr.testing.assert_identical(alone, shared)
    xr.testing.assert_identical(plain["posterior"], alone["posterior"])
    assert "predictions" not in plain.children


def test_paths_that_explode_are_counted_and_do_not_spoil_the_posterior(monkeypatch):
    monkeypatch.setattr("crnpf.analysis.forecast._MAX_FIRINGS", 2000)
    model = network({"X": 1}, {"X -> 2 X": "k * X"}, readings={"y": "X"}, priors={"k": "gamma(6, 0.1)"})
    with pytest.warns(crnpf.CrnpfWarning, match="forecast's paths were cut off"):
        posterior = crnpf.infer(model, table([0, 1, 2], y=[1, 2, 3]), t_end=14, ess=100, seed=1)
    assert len(posterior.attrs["warnings"]) == 1
    assert 0 < posterior["predictions"]["y"][..., -1].isnull().mean() < 1
    assert crnpf.plot(posterior).axes


def test_it_says_why_there_is_no_forecast():
    with pytest.warns(crnpf.CrnpfWarning, match="no row falls before 30; give --every"):
        crnpf.infer(incidence(), WEEKS, t_end=30, ess=100, seed=1)
    for options, cause in [
        ({"every": 7}, "needs a --t-end"),
        ({"t_end": 50, "every": 0}, "positive"),
        ({"t_end": 1e6}, "too large"),
    ]:
        with pytest.raises(crnpf.InputError, match=cause):
            crnpf.infer(incidence(), WEEKS, **options)
    model = network({"B": 0}, {"0 -> B": "k"}, ["B"], priors={"k": "gamma(2, 2)"})
    with pytest.raises(crnpf.InputError, match="taken as seen up to"):
        crnpf.infer(model, table([0, 1], B=[0, 1]), t_end=5, every=1)


def test_each_series_has_a_row_and_the_figure_one_legend():
    figure = crnpf.plot(crnpf.exact_filter(gene().replace(values={"k": 0.3, "make": 2}), CELLS))
    assert [ax.get_subplotspec().rowspan.start for ax in figure.axes] == [0] * 5 + [1] * 5
    assert len(figure.legends) == 1
    assert not any(ax.get_legend() for ax in figure.axes)


@pytest.mark.parametrize(
    ("draw", "bounds", "modes"),
    [
        (lambda rng: rng.gamma(9, size=1000), [0, np.inf], 1),
        (lambda rng: rng.lognormal(0, 0.6, size=1000), [0, np.inf], 1),
        (lambda rng: rng.exponential(size=1000), [0, np.inf], 1),
        (lambda rng: rng.normal(rng.choice([0, 8], 1000)), [-np.inf, np.inf], 2),
    ],
)
def test_a_smooth_density_has_the_modes_of_its_law_and_keeps_to_its_bounds(draw, bounds, modes):
    for seed in range(10):
        values = np.repeat(draw(np.random.default_rng(seed)), 8)
        points, density = smooth_density(
            values, np.ones(values.size), np.quantile(values, [0, 1]), np.array(bounds)
        )
        assert points[0] > bounds[0]
        assert density @ np.gradient(points) == pytest.approx(1, abs=1e-3)
        padded = np.pad(density, 1)
        assert (
            np.count_nonzero(
                (density > padded[:-2]) & (density > padded[2:]) & (density > 0.1 * density.max())
            )
            == modes
        )


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::crnpf.CrnpfWarning")
def test_a_type_that_is_rare_beforehand_gets_its_weight():
    model, data = crnpf.load_model(EDGES / "rare_type.yaml"), EDGES / "rare_type.csv"
    odds = 1e-4 / (1 - 1e-4) * 2**23 * (204 / 208) ** 423  # four counts that sum to 23, and a gamma prior
    share = odds / (1 + odds)
    found = []
    for seed in range(12):
        posterior = crnpf.infer(model, data, t_start=0, seed=seed)
        fit = crnpf.particle_filter(model, data, t_start=0, posterior=posterior, seed=seed)
        found.append(float(fit["mean"].sel(species="G")[-1]))
        assert abs(found[-1] - share) < Z * np.sqrt(share * (1 - share) / float(fit["smoothing_ess"]))
    assert_mean(found, share)
