"""Latin hypercubes, and partial rank correlations against their textbook formula."""

import numpy as np
import pytest
from scipy import stats

from covidocp import InputError
from covidocp.data.sampling import correlations, hypercube


@pytest.mark.parametrize("seed", range(3))
def test_each_part_of_each_range_is_sampled_once(seed):
    ranges = {"a": (-1, 3), "b": (0.01, 100, "log")}
    drawn = hypercube(ranges, 20, seed)
    assert sorted((drawn["a"] + 1) // 0.2) == sorted((np.log10(drawn["b"]) + 2) // 0.2) == list(range(20))
    assert np.array_equal(drawn["a"], hypercube(ranges, 20, seed)["a"])
    assert not np.array_equal(drawn["a"], hypercube(ranges, 20, seed + 1)["a"])


@pytest.mark.parametrize("seed", range(3))
def test_correlations_follow_the_inverse_of_spearmans_matrix(seed):
    x = np.random.default_rng(seed).uniform(size=(4, 40))
    y = np.exp(3 * x[0]) - 5 * x[1] + x[3]
    y[:5] = np.nan
    found = correlations(dict(zip("abc", x, strict=False)), y, ["a", "b", "c"])
    inverse = np.linalg.inv(stats.spearmanr([*x[:3, 5:], y[5:]], axis=1).statistic)
    r = -inverse[:3, 3] / np.sqrt(np.diag(inverse)[:3] * inverse[3, 3])
    freedom = 35 - 2 - 2
    assert found.count == 35
    np.testing.assert_allclose(list(found.prcc.values()), r, rtol=1e-10)
    p = 2 * stats.t.sf(np.abs(r) * np.sqrt(freedom / (1 - r**2)), freedom)
    np.testing.assert_allclose(list(found.p_values.values()), p, rtol=1e-8)


def test_a_result_that_one_name_decides_or_that_never_moves():
    drawn = hypercube({"a": (0, 1), "b": (0, 1)}, 10, 0)
    assert dict(correlations(drawn, -(drawn["a"] ** 3), ["a", "b"]).prcc) == pytest.approx({"a": -1, "b": 0})
    for result in (np.ones(10), np.full(10, np.nan), np.append([1, 2, 3], np.full(7, np.nan))):
        assert np.isnan(list(correlations(drawn, result, ["a", "b"]).prcc.values())).all()


@pytest.mark.parametrize(
    ("sample", "count", "seed", "said"),
    [
        ({"a": (0, 1)}, None, 0, "--count"),
        ({"a": (0, 1), "b": (0, 1)}, 3, 0, "from 4"),
        (None, 5, 0, "--sample"),
        ({"a": (1, 1)}, 5, 0, "LOW < HIGH"),
        ({"a": (0, 1, "log")}, 5, 0, "above 0"),
        ({"a": (0, 1, 5)}, 5, 0, "low, high"),
        ({"a": (0, 1)}, 5, -1, "seed"),
    ],
)
def test_bad_samples_are_refused(sample, count, seed, said):
    with pytest.raises(InputError, match=said):
        hypercube(sample, count, seed)
