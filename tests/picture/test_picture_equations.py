"""The fast sums against the same model written out as dense matrices."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from picture_samples import landscape
from scipy.stats import multivariate_normal

from markleak.grid import Grid
from markleak.inference.picture import large
from markleak.inference.picture.bits import sign_model
from markleak.inference.picture.filling import fill_clipped
from markleak.inference.picture.host import first_host
from markleak.inference.picture.mark import Mark
from markleak.inference.picture.predictor import Predictor, response
from markleak.inference.picture.schemes import systems
from markleak.inference.picture.stencil import TAPS
from markleak.inference.picture.sums import tile_sums
from markleak.inference.picture.system import MarkPrior
from markleak.inference.picture.tile import Plane

BLOCKS = [(4, 4), (5, 7), (2, 3), (8, 8)]


class Dense:
    """A small picture with two random filters, and its model as plain matrices."""

    def __init__(self, block, counts=(5, 4)):
        rng = np.random.default_rng(block)
        self.shape, self.grid = tuple(np.multiply(block, counts)), Grid.at_origin(block)
        samples = landscape(0, self.shape).astype(np.float32) - 128
        filters = np.hstack([np.ones((2, 1)), rng.normal(-0.05, 0.1, (2, len(TAPS) - 1))])
        predictor = Predictor(filters.astype(np.float32), rng.integers(2, size=counts))
        host = first_host(Plane(samples, 1 / 12), block)
        self.host = replace(
            host, predictor=predictor, errors=self.grid.rows(predictor.errors(samples))
        )
        self.y, self.w = samples.ravel(), host.as_picture(host.weights).ravel()
        self.mark = Mark(*rng.standard_normal((2, self.grid.size)))
        self.signs = rng.uniform(-1, 1, counts)

        self.filter = np.zeros((samples.size, samples.size))
        self.owner = np.zeros((samples.size, self.signs.size))
        self.place = np.zeros((samples.size, self.grid.size))
        for index, (row, column) in enumerate(np.ndindex(self.shape)):
            (down, y), (across, x) = divmod(row, block[0]), divmod(column, block[1])
            self.owner[index, down * counts[1] + across] = self.place[index, y * block[1] + x] = 1
            for tap, (dy, dx) in zip(filters[predictor.choice[down, across]], TAPS, strict=True):
                if self.w[index] > 0:
                    self.filter[index, index + dy * self.shape[1] + dx] = tap
        self.precision = self.filter.T @ (self.w[:, None] * self.filter)

    def design(self, signs):
        return np.hstack([self.place, (self.owner @ signs.ravel())[:, None] * self.place])

    def log_likelihood(self, signs):
        rest = self.y - self.design(signs) @ np.r_[self.mark.centre, self.mark.swing]
        return -rest @ self.precision @ rest / 2

    def normal(self, sums):
        centres, mixed, swings = map(self.host.stencil.dense, sums.normal[0])
        return np.block([[centres, mixed], [mixed.T, swings]])


def close(found, wanted):
    np.testing.assert_allclose(found, wanted, atol=2e-4 * np.abs(wanted).max())


@pytest.mark.parametrize("block", BLOCKS)
def test_with_sure_bits_the_sums_are_those_of_weighted_least_squares(block):
    case = Dense(block)
    signs = np.sign(case.signs)
    sums, design = tile_sums([case.host], signs, [case.mark]), case.design(signs)
    close(case.normal(sums), design.T @ case.precision @ design)
    close(sums.target.ravel(), design.T @ case.precision @ case.y)


@pytest.mark.parametrize("block", BLOCKS)
def test_with_unsure_bits_and_full_damping_the_sums_are_those_of_em(block):
    case = Dense(block)
    design = case.design(case.signs)
    expected = design.T @ case.precision @ design
    for owned, sign in zip(case.owner.T, case.signs.ravel(), strict=True):
        alone = np.hstack([0 * case.place, owned[:, None] * case.place])
        expected += (1 - sign**2) * alone.T @ case.precision @ alone
    sums = tile_sums([case.host], case.signs, [case.mark], damping=1.0)
    close(case.normal(sums), expected)
    close(sums.target.ravel(), design.T @ case.precision @ case.y)


@pytest.mark.parametrize("block", BLOCKS)
def test_a_block_s_field_is_half_its_log_likelihood_ratio(block):
    case = Dense(block)
    expected = np.empty(case.signs.shape)
    for place in np.ndindex(case.signs.shape):
        one, zero = case.signs.copy(), case.signs.copy()
        one[place], zero[place] = 1, -1
        expected[place] = (case.log_likelihood(one) - case.log_likelihood(zero)) / 2
    close(sign_model([case.host], [case.mark], case.signs).cavity(case.signs), expected)


def test_mean_field_is_close_to_summing_over_every_message():
    case = Dense((8, 8), counts=(3, 3))
    messages = np.array(list(product((-1.0, 1.0), repeat=9)))
    case.mark = Mark(0.3 * case.mark.centre, 0.3 * case.mark.swing)
    odds = np.array([case.log_likelihood(each) for each in messages])
    chances = np.exp(odds - odds.max())
    exact = chances @ messages / chances.sum()
    found = sign_model([case.host], [case.mark], case.signs).settle(0 * case.signs, 0.0)
    assert np.abs(exact).min() < 0.9
    np.testing.assert_allclose(found.ravel(), exact, atol=0.02)


@pytest.mark.parametrize("block", BLOCKS)
def test_scores_are_the_slope_of_the_log_likelihood(block):
    case = Dense(block)
    close(case.host.scores(case.host.errors).ravel(), case.precision @ case.y)


@pytest.mark.parametrize("prior", [(1, 0.7, 0), (1, 0.7, 0.2), (0, 0.7, 0), (0, 0, 1.5), (0, 1, 2)])
def test_the_posterior_and_the_evidence_are_those_of_the_gaussian_model(prior):
    case, (tie, swing_sd, centre_sd) = Dense((4, 4), counts=(3, 4)), prior
    signs, seen = np.sign(case.signs), case.w > 0
    (system,) = systems(
        case.host.stencil, tile_sums([case.host], signs, [case.mark]), MarkPrior(*prior)
    )
    patterns = swing_sd**2 * np.outer([tie, 1], [tie, 1]) + np.diag([centre_sd**2, 0])
    before = np.kron(patterns, np.eye(16))
    seen_design, errors = (case.filter @ case.design(signs))[seen], (case.filter @ case.y)[seen]
    noise = np.diag(1 / case.w[seen].astype(float))
    total = seen_design @ before @ seen_design.T + noise
    gain = before @ seen_design.T @ np.linalg.inv(total)
    key = np.hstack([np.eye(16), np.eye(16)])

    close(np.r_[system.mark.centre, system.mark.swing], gain @ errors)
    close(system.covariance((1, 1)), key @ (before - gain @ seen_design @ before) @ key.T)
    odds = [multivariate_normal(cov=each).logpdf(errors) for each in (total, noise)]
    assert system.log_evidence == pytest.approx(odds[0] - odds[1], abs=0.02)


def test_the_sparse_methods_for_large_blocks_agree_with_the_dense_ones():
    case = Dense((8, 8))
    sums = tile_sums([case.host], np.sign(case.signs), [case.mark])
    (system,) = systems(case.host.stencil, sums, MarkPrior(1, 1.0, 0.3))
    stencil, precision = case.host.stencil, system._precision
    close(large.solve(stencil, precision, system._pull), system._mean)
    diagonal = large.banded_root(stencil, precision)[0][0]
    assert np.log(diagonal).sum() == pytest.approx(np.log(system._root.diagonal()).sum())
    exact = system.covariance((0, 2)).diagonal()
    np.testing.assert_allclose(system.sampled_variance((0, 2)), exact, rtol=0.3)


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
    close(fill_clipped(Plane(samples, 1 / 12, clipped), mark)[0], level + mark)
