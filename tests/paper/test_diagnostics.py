"""R-hat, effective sample size, and the file of draws."""

import warnings

import numpy as np
import pytest
import xarray
from arviz_stats.base import array_stats
from numpy.testing import assert_allclose, assert_array_equal
from paper_samples import marked_case
from scipy.signal import lfilter

from markleak import InputError, MarkleakWarning, OutputError, attack_blocks
from markleak.paper import diagnostics


def autoregressive(memory, shape, seed=0):
    return lfilter([1], [1, -memory], np.random.default_rng(seed).standard_normal(shape))


@pytest.mark.parametrize("memory", [-0.4, 0, 0.6, 0.97])
@pytest.mark.parametrize(("chains", "length"), [(2, 101), (4, 500)])
def test_the_diagnostics_are_those_of_arviz(memory, chains, length):
    draws = autoregressive(memory, (5, chains, length))
    assert_allclose(diagnostics.r_hat(draws), array_stats.rhat(draws), rtol=1e-3)
    assert_allclose(diagnostics.ess(draws), array_stats.ess(draws), rtol=0.02)


def test_the_sample_size_of_an_autoregressive_chain_has_its_closed_form():
    sizes = diagnostics.ess(autoregressive(0.8, (20, 4, 2000)))
    assert sizes.mean() == pytest.approx(8000 * 0.2 / 1.8, rel=0.06)


@pytest.mark.parametrize(("shift", "stretch"), [(1.5, 1), (0, 5)])
def test_one_chain_apart_in_place_or_in_spread_is_noticed(shift, stretch):
    draws = np.random.default_rng(0).standard_normal((4, 400, 3))
    assert diagnostics.complaint(diagnostics.summarise(draws)) is None
    draws[0, :, 1] = shift + stretch * draws[0, :, 1]
    figures = diagnostics.summarise(draws)
    assert figures["r_hat"] > 1.1
    assert "mixed poorly" in diagnostics.complaint(figures)


def gibbs(**options):
    case = marked_case(0, d=4)
    return attack_blocks(case.y, method="gibbs", dwr=case.dwr, rng=0, **options)


@pytest.fixture(scope="module")
def long_run():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return gibbs(draws=700, burn_in=100, chains=2)


def test_a_long_run_converges_without_a_warning(long_run):
    assert long_run.converged
    assert long_run.diagnostics["r_hat"] < 1.05
    assert long_run.diagnostics["ess"] > 100
    assert not np.allclose(*long_run.draws["key"])


@pytest.mark.parametrize(("draws", "words"), [(30, "R-hat up to"), (3, "too few to check")])
def test_a_short_run_warns(draws, words):
    with pytest.warns(MarkleakWarning, match=words):
        assert not gibbs(draws=draws, burn_in=0).converged


def test_the_draws_open_as_the_tree_that_arviz_expects(long_run, tmp_path):
    long_run.save_draws(tmp_path / "draws.nc")
    # This is what arviz.from_netcdf does.
    with xarray.open_datatree(tmp_path / "draws.nc") as tree:
        assert tree.posterior["key"].dims == ("chain", "draw", "position")
        assert set(tree.posterior.data_vars) == set(long_run.draws)
        assert_array_equal(tree.posterior["key"], long_run.draws["key"])
        sampled = np.dstack([tree.posterior["key"], tree.posterior["bit_rate"]]).transpose(2, 0, 1)
    figures = {"r_hat": array_stats.rhat(sampled).max(), "ess": array_stats.ess(sampled).min()}
    assert long_run.diagnostics == pytest.approx(figures, rel=0.02)


def test_draws_are_not_written_over_a_file_or_invented(long_run, tmp_path):
    path = tmp_path / "draws.nc"
    with pytest.raises(InputError, match="no draws"):
        attack_blocks(marked_case(0).y, method="vb").save_draws(path)
    assert not path.exists()
    path.write_text("mine")
    with pytest.raises(OutputError, match="already exists"):
        long_run.save_draws(path)
    assert path.read_text() == "mine"
