"""The fast sums against the same model written out as dense matrices."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from image_samples import landscape
from scipy.stats import multivariate_normal

from markleak.core.model import Mark
from markleak.core.posterior import MarkPosterior, MarkPrior
from markleak.grid import Grid
from markleak.hosts.image.clipping import declip
from markleak.hosts.image.model import ImageHostModel, PlaneModel
from markleak.hosts.image.prediction import TAPS, Predictor, response
from markleak.hosts.image.tile import Plane

BLOCKS = [(4, 4), (5, 7), (2, 3), (8, 8)]
CARRIERS = [1, 2]


class Dense:
    """A small image with two random filters, and its model as plain matrices."""

    def __init__(self, block, carriers=1, counts=(5, 4), masked=False):
        rng = np.random.default_rng(block)
        shape, grid = tuple(np.multiply(block, counts)), Grid.at_origin(block)
        samples = landscape(0, shape).astype(np.float32) - 128
        filters = np.hstack([np.ones((2, 1)), rng.normal(-0.05, 0.1, (2, len(TAPS) - 1))])
        predictor = Predictor(filters.astype(np.float32), rng.integers(2, size=counts))
        gain = rng.standard_normal(shape, np.float32) if masked else None
        model = PlaneModel.rough(Plane(samples, 1 / 12, gain=gain), block)
        model = replace(
            model, predictor=predictor, residuals=grid.rows(predictor.residuals(samples))
        )
        self.host = ImageHostModel((model,), (0, 0))
        self.y, self.w = samples.ravel(), model.as_image(model.weights).ravel()
        self.mark = Mark(rng.standard_normal((1, 1 + carriers, grid.size)))
        self.symbols = rng.uniform(-1, 1, (self.host.n_blocks, carriers))

        self.filter = np.zeros((samples.size, samples.size))
        self.owner = np.zeros((samples.size, self.host.n_blocks))
        self.place = np.zeros((samples.size, grid.size))
        for index, (row, column) in enumerate(np.ndindex(shape)):
            (down, y), (across, x) = divmod(row, block[0]), divmod(column, block[1])
            self.owner[index, down * counts[1] + across] = 1
            self.place[index, y * block[1] + x] = gain[row, column] if masked else 1
            for tap, (dy, dx) in zip(filters[predictor.choice[down, across]], TAPS, strict=True):
                if self.w[index] > 0:
                    self.filter[index, index + dy * shape[1] + dx] = tap
        self.precision = self.filter.T @ (self.w[:, None] * self.filter)

    def design(self, symbols, common=1):
        carriers = [each[:, None] * self.place for each in (self.owner @ symbols).T]
        return np.hstack([common * self.place, *carriers])

    def log_likelihood(self, symbols):
        rest = self.y - self.design(symbols) @ self.mark.patterns.ravel()
        return -rest @ self.precision @ rest / 2

    def equations(self, symbols, final=True):
        return self.host.normal_equations(self.mark, symbols, final=final)


def written_out(equations):
    units = np.eye(equations.rhs.size).reshape(-1, *equations.rhs.shape)
    return np.array([equations.times(unit).ravel() for unit in units])


def close(found, wanted):
    np.testing.assert_allclose(found, wanted, atol=2e-4 * np.abs(wanted).max())


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(("block", "carriers"), list(product(BLOCKS, CARRIERS)))
def test_with_sure_bits_the_equations_are_those_of_weighted_least_squares(block, carriers, masked):
    case = Dense(block, carriers, masked=masked)
    equations, design = case.equations(np.sign(case.symbols)), case.design(np.sign(case.symbols))
    close(written_out(equations), design.T @ case.precision @ design)
    close(equations.rhs.ravel(), design.T @ case.precision @ case.y)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(("block", "carriers"), list(product(BLOCKS, CARRIERS)))
def test_with_unsure_bits_and_full_damping_the_equations_are_those_of_em(
    block, carriers, masked, monkeypatch
):
    monkeypatch.setattr("markleak.hosts.image.model.DAMPING", 1.0)
    case = Dense(block, carriers, masked=masked)
    design = case.design(case.symbols)
    expected = design.T @ case.precision @ design
    for unit, symbol in zip(np.eye(case.symbols.size), case.symbols.flat, strict=True):
        alone = case.design(unit.reshape(case.symbols.shape), common=0)
        expected += (1 - symbol**2) * alone.T @ case.precision @ alone
    equations = case.equations(case.symbols, final=False)
    close(written_out(equations), expected)
    close(equations.rhs.ravel(), design.T @ case.precision @ case.y)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(("block", "carriers"), list(product(BLOCKS, CARRIERS)))
def test_a_bit_s_field_is_half_its_log_likelihood_ratio(block, carriers, masked):
    case = Dense(block, carriers, masked=masked)
    expected = np.empty(case.symbols.shape)
    for place in np.ndindex(case.symbols.shape):
        one, zero = case.symbols.copy(), case.symbols.copy()
        one[place], zero[place] = 1, -1
        expected[place] = (case.log_likelihood(one) - case.log_likelihood(zero)) / 2
    close(case.host.bit_evidence(case.mark, case.symbols).cavity(case.symbols), expected)


@pytest.mark.parametrize(("block", "carriers"), list(product(BLOCKS, CARRIERS)))
def test_the_gain_s_slope_is_that_of_the_expected_log_likelihood(block, carriers):
    case = Dense(block, carriers, masked=True)
    patterns, place = case.mark.patterns[0], case.place
    change = np.random.default_rng(1).standard_normal(len(place))

    def expected(step):
        case.place = place * np.exp(step * change)[:, None]
        total = case.log_likelihood(case.symbols)
        for carrier, symbols in zip(patterns[1:], case.symbols.T, strict=True):
            alone = case.owner * (case.place @ carrier)[:, None]
            total -= (1 - symbols**2) @ np.sum(alone * (case.precision @ alone), axis=0) / 2
        return total

    slopes = case.host.models[0].gain_terms(patterns, case.symbols)[0]
    wanted = (expected(1e-5) - expected(-1e-5)) / 2e-5
    assert slopes.ravel() @ change == pytest.approx(
        wanted, abs=1e-3 * float(np.linalg.norm(slopes))
    )


def test_mean_field_is_close_to_summing_over_every_message():
    case = Dense((8, 8), counts=(3, 3))
    messages = np.array(list(product((-1.0, 1.0), repeat=9)))
    case.mark = Mark(0.3 * case.mark.patterns)
    odds = np.array([case.log_likelihood(each[:, None]) for each in messages])
    exact = np.average(messages, axis=0, weights=np.exp(odds - odds.max()))
    found = case.host.bit_evidence(case.mark, case.symbols).mean_field(0 * case.symbols, 0, None)
    assert np.abs(exact).min() < 0.9
    np.testing.assert_allclose(found.ravel(), exact, atol=0.02)


@pytest.mark.parametrize("block", BLOCKS)
def test_scores_are_the_slope_of_the_log_likelihood(block):
    case = Dense(block)
    close(case.host.models[0].as_image(case.host.scores()[0]).ravel(), case.precision @ case.y)


@pytest.mark.parametrize("prior", [(1, 0.7, 0), (1, 0.7, 0.2), (0, 0.7, 0), (0, 0, 1.5), (0, 1, 2)])
def test_the_posterior_and_the_evidence_are_those_of_the_gaussian_model(prior):
    case, (tie, carrier_sd, common_sd) = Dense((4, 4), counts=(3, 4)), prior
    symbols, seen = np.sign(case.symbols), case.w > 0
    loadings = MarkPrior(np.array([tie]), carrier_sd, common_sd).loadings
    posterior = MarkPosterior(case.equations(symbols), loadings)
    patterns = carrier_sd**2 * np.outer([tie, 1], [tie, 1]) + np.diag([common_sd**2, 0])
    before = np.kron(patterns, np.eye(16))
    design, residuals = (case.filter @ case.design(symbols))[seen], (case.filter @ case.y)[seen]
    noise = np.diag(1 / case.w[seen].astype(float))
    total = design @ before @ design.T + noise
    gain = before @ design.T @ np.linalg.inv(total)
    key = np.hstack([np.eye(16), np.eye(16)])

    close(posterior.mean.ravel(), gain @ residuals)
    covariance = posterior.factors[0].covariance(loadings.sum(axis=0))
    close(covariance, key @ (before - gain @ design @ before) @ key.T)
    odds = [multivariate_normal(cov=each).logpdf(residuals) for each in (total, noise)]
    assert posterior.log_evidence == pytest.approx(odds[0] - odds[1], abs=0.02)


def test_a_filter_s_response_is_what_it_does_to_a_periodic_pattern():
    rng = np.random.default_rng(0)
    pattern, taps = rng.standard_normal((5, 6)), rng.standard_normal(len(TAPS))
    pairs = zip(taps, TAPS, strict=True)
    filtered = sum(tap * np.roll(pattern, np.negative(step), (0, 1)) for tap, step in pairs)
    close(np.fft.ifft2(np.fft.fft2(pattern) * response(taps, (5, 6))).real, filtered)


@pytest.mark.parametrize("level", [250, 253, 255])
def test_a_clipped_sample_in_a_smooth_sky_is_filled_with_what_it_would_have_been(level):
    mark = np.zeros((9, 9), np.float32)
    mark[4, 4], mark[3, 4], mark[4, 5] = 7, -2, -1
    samples = np.minimum(level + mark, 255)
    clipped = (samples == 255).astype(np.float32)
    close(declip(Plane(samples, 1 / 12, clipped), mark)[0], level + mark)


@pytest.mark.parametrize("block", BLOCKS)
def test_a_wide_prior_survives_a_direction_that_holds_only_rounding(block):
    case = Dense(block)
    # With nearly all bits 1, common and carrier almost cancel in what a 0 adds.
    equations = case.equations(1 - 1e-4 * np.abs(case.symbols))
    assert np.isfinite(MarkPosterior(equations, np.array([[-1e4], [1e4]])).mean).all()
