"""New counts, their likelihoods, intervals and draws, against closed forms and SciPy."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from scipy.optimize import brentq, minimize, minimize_scalar

import covidocp
from covidocp import InputError
from covidocp.fitting.likelihoods import Counts

from .test_fit import single

GROWTH = single(lambda t, x, r, unused: r * x, 80, r=0.05, unused=1)
DAYS = np.arange(40)


def grown(begins, ends, r=0.1, x=100):
    return x * (np.exp(r * ends) - np.exp(r * begins))


def dated(days, **columns):
    return pd.DataFrame({"date": pd.Timestamp("2021-01-04") + pd.to_timedelta(days, "D"), **columns})


def fit(data, observe="total(r*x)=new", free="r,x", **options):
    return covidocp.fit(GROWTH, data, observe, free, **options)


def noisy(k=None, seed=0):
    mean, random = grown(DAYS, DAYS + 1), np.random.default_rng(seed)
    return dated(DAYS, new=random.negative_binomial(k, k / (k + mean)) if k else random.poisson(mean))


WEEKS = np.arange(0, 35, 7)
UNEVEN = np.array([0, 1, 2, 3, 6, 7, 8])
MONTHS = np.array([0, 31, 59, 90])


@pytest.mark.parametrize(
    ("data", "options", "last", "warning"),
    [
        (dated(WEEKS, new=grown(WEEKS, WEEKS + 7)), {}, 35, ""),
        (dated(WEEKS + 7, new=grown(WEEKS, WEEKS + 7)), {"period_end": True}, 35, ""),
        (dated(WEEKS, new=grown(WEEKS - 7, WEEKS)), {"period_end": True, "start": "2021-01-04"}, 28, ""),
        (dated(WEEKS, new=np.where(WEEKS == 14, np.nan, grown(WEEKS, WEEKS + 7))), {"end": "2021-01-25"}, 28, ""),
        (dated(UNEVEN, new=grown(UNEVEN, np.append(UNEVEN[1:], 9))), {}, 9, "2021-01-07 is taken over a period of 3"),
        (dated(UNEVEN, new=grown(UNEVEN, UNEVEN + 1)), {"period": 1}, 9, ""),
        (
            pd.DataFrame({"week": ["2021-W01", "2021-W02", "2021-W05"], "new": grown(WEEKS, WEEKS + 7)[[0, 1, 4]]}),
            {},
            35,
            "",
        ),
        (
            pd.DataFrame({"date": ["Jan 2021", "Feb 2021", "Mar 2021"], "new": grown(MONTHS[:-1], MONTHS[1:])}),
            {},
            90,
            "",
        ),
    ],
)
def test_a_total_covers_the_period_of_its_row(data, options, last, warning):
    result = fit(data, **options)
    assert result.estimates == approx({"r": 0.1, "x": 100}, rel=1e-5)
    assert result.restart.start == last
    assert [warning in text for text in result.warnings] == [True] * bool(warning)


@pytest.mark.parametrize("period_end", [False, True])
def test_the_differences_of_a_cumulative_column(period_end):
    result = fit(dated(UNEVEN, all=grown(0, UNEVEN)), "total(r*x)=diff(all)", period_end=period_end, start="2021-01-04")
    assert result.estimates == approx({"r": 0.1, "x": 100}, rel=1e-5)
    assert (result.points, result.restart.start, result.warnings) == (6, 8, ())


def test_a_total_within_an_expression_beside_a_state():
    data = dated(WEEKS, new=grown(WEEKS, WEEKS + 7) / 4 + 7, ill=100 * np.exp(0.1 * WEEKS))
    result = fit(data, ["total(r*(x))/4 + total (if_else(t >= 0, 1, 0))=new", "x=ill"])
    assert result.estimates == approx({"r": 0.1, "x": 100}, rel=1e-6)
    assert [float(value) for value in result(3).values()] == approx([grown(3, 10) / 4 + 7, 100 * np.exp(0.3)])


@pytest.mark.parametrize("excess", [0, 1e-7, 0.2, 5])
def test_the_residuals_are_roots_of_scipys_deviance(excess):
    y, m = np.array([[0, 1, 7, 7, 300, 1e6]]).T, np.array([[2, 0.01, 7, 7.00001, 200, 1.001e6]]).T
    law = stats.poisson if not excess else lambda mean: stats.nbinom(1 / excess, 1 / (1 + excess * mean))
    noise = Counts(np.array([excess]))
    residuals, slopes = noise.residuals(y, m)
    assert residuals**2 == approx(2 * (law(y).logpmf(y) - law(m).logpmf(y)), rel=1e-6, abs=1e-6)
    up, down = (noise.residuals(y, m * (1 + step))[0] for step in (1e-4, -1e-4))
    assert slopes == approx((up - down) / (2e-4 * m), rel=1e-4)


def test_the_poisson_fit_and_its_profile_are_the_closed_forms():
    data = noisy()[:12]
    y, days = data["new"].to_numpy(), DAYS[:12]

    def profile(r):  # for a given rate, the best x makes the totals agree
        shape = grown(days, days + 1, r, 1)
        return -2 * stats.poisson(shape * y.sum() / shape.sum()).logpmf(y).sum()

    best = minimize_scalar(profile, bounds=(0.01, 0.5), options={"xatol": 1e-10})
    ends = [brentq(lambda r: profile(r) - best.fun - stats.chi2.ppf(0.95, 1), best.x, far) for far in (1e-3, 0.5)]
    result = fit(data, likelihood="poisson")
    assert result.estimates["r"] == approx(best.x, rel=1e-5)
    assert result.intervals["r"] == approx(ends, rel=2e-3)
    assert not result.dispersion


def test_the_negative_binomial_fit_is_scipys_at_its_dispersion():
    data = noisy(8)
    result = fit(data, likelihood="negative-binomial")
    (k,) = result.dispersion.values()

    def cost(z, k=k):
        return -stats.nbinom(k, k / (k + grown(DAYS, DAYS + 1, *np.exp(z)))).logpmf(data["new"]).sum()

    best = minimize(cost, np.log([0.1, 100]), method="Nelder-Mead", options={"xatol": 1e-8}).x
    assert list(result.estimates.values()) == approx(np.exp(best), rel=1e-4)
    # Two of forty degrees of freedom are spent, which the plain maximum does not allow for.
    plain = minimize_scalar(lambda k: cost(best, k), bounds=(1, 100)).x
    assert k == approx(plain * 38 / 40, rel=0.03)
    assert not result.warnings
    assert "times the variance of Poisson" in fit(data, likelihood="poisson").warnings[0]
    assert "negative-binomial" in fit(data).assumptions


def test_normal_intervals_are_students_where_the_model_is_linear():
    y = 3 + 0.5 * DAYS[:8] + np.random.default_rng(0).normal(0, 0.3, 8)
    line, t = stats.linregress(DAYS[:8], y), stats.t.ppf(0.975, 6) * np.array([-1, 1])
    result = covidocp.fit(single(lambda t, x, a: a, a=1), dated(DAYS[:8], y=y), "x=y", "a,x")
    assert result.intervals["a"] == approx(line.slope + t * line.stderr, rel=1e-3)
    assert result.intervals["x"] == approx(line.intercept + t * line.intercept_stderr, rel=1e-3)


def test_draws_are_seeded_spread_as_the_intervals_and_keep_to_bounds():
    result = fit(noisy(8), likelihood="negative-binomial", draws=200, seed=1)
    for name, (low, high) in result.intervals.items():
        assert 0.9 <= result.draws[name].between(low, high).mean() < 0.99
    assert np.log(result.draws).corr()["r"]["x"] == approx(result.correlations["r"]["x"], abs=0.03)
    same, other = (fit(noisy(8), likelihood="negative-binomial", draws=3, seed=seed).draws for seed in (1, 2))
    assert same.equals(result.draws[:3]) and not other.equals(same)
    top = result.estimates["r"] + result.standard_errors["r"] / 2
    bounded = fit(noisy(8), likelihood="negative-binomial", draws=20, bounds={"r": (0, top)})
    assert bounded.intervals["r"][1] == top and bounded.draws["r"].max() == approx(top)


def test_negative_corrections():
    data = noisy()
    corrected = fit(data.assign(new=data["new"].mask(DAYS == 5, -30)), likelihood="poisson")
    assert corrected.estimates == fit(data.assign(new=data["new"].mask(DAYS == 5)), likelihood="poisson").estimates
    assert corrected.points == 39 and "at 2021-01-09. A count cannot be negative" in corrected.warnings[0]
    assert "as they stand" in fit(data.assign(new=data["new"].mask(DAYS == 5, -30))).warnings[0]


DECAY = single(lambda t, x, r: -r * x, 1000, r=0.2)
FALLING = np.round(-grown(DAYS, DAYS + 1, -0.1, 5000))


@pytest.mark.parametrize(
    ("observe", "data", "warning"),
    [
        ("total(r*x)=y", dated(DAYS, y=FALLING.cumsum()), "seems to be a cumulative count"),
        ("x=y", dated(DAYS, y=FALLING.cumsum()), "seems to be a cumulative count"),
        ("1000 - x=y", dated(DAYS, y=FALLING), "new counts were paired with a cumulative state"),
        ("r*x=newCases", dated(7 * DAYS, newCases=FALLING), "new in each period of 7"),
        ("total(r*x)=y", dated(DAYS, y=np.where(DAYS % 7 == 6, 7 * FALLING, 0)), "batches"),
        ("total(r*x)=y", dated(DAYS, y=FALLING).rename(columns={"date": "Week Ending"}), "--period-end"),
    ],
)
def test_columns_that_are_not_what_they_are_paired_with(observe, data, warning):
    assert any(warning in text for text in covidocp.fit(DECAY, data, observe, "x").warnings)


def test_cumulative_counts_are_not_independent():
    result = covidocp.fit(DECAY, dated(DAYS[1:], y=FALLING.cumsum()[:-1]), "5000 - x=y", "r,x", likelihood="poisson")
    assert "Pair diff(y) with total" in result.warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": "poison"}, "Did you mean 'poisson'"),
        ({"likelihood": "poisson", "scale": "none"}, "--scale is for the normal"),
        ({"draws": -1}, "--draws takes a whole number"),
        ({"observe": "x=diff(new)"}, "Pair it with total"),
        ({"period": 0}, "--period must be greater"),
        ({"observe": "x=new", "period_end": True}, "none is observed"),
        ({"observe": "total(total(x))=new"}, "inside another"),
        ({"observe": "total(r*x=new"}, "never closed"),
        ({"observe": "total(0.1*x)=new", "free": "x,unused", "draws": 5}, "do not determine unused"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        fit(noisy()[:8], **options)
