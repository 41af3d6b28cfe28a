"""Each way to store the normal matrix, against the dense matrix that it stands for."""

import numpy as np
import pytest
from scipy import linalg

from markleak.core import matrices
from markleak.core.matrices import CyclicBandForm, DenseForm, SparseForm, ToeplitzForm

LAGS = tuple((down, right) for down in (-1, 0, 1) for right in (-1, 0, 1))


def dense_case(rng):
    half = rng.standard_normal((24, 24))
    whole = half @ half.T
    return DenseForm((12,)), whole.reshape(2, 12, 2, 12).swapaxes(1, 2), whole


def sparse_case(rng):
    form = SparseForm((4, 5), LAGS)
    mask = np.isin(np.arange(400), form.entries).reshape(20, 20)
    half = rng.standard_normal((40, 40))
    whole = (half + half.T) * np.tile(mask, (2, 2)) + 20 * np.eye(40)
    parts = whole.reshape(2, 20, 2, 20).swapaxes(1, 2).reshape(2, 2, -1)
    return form, parts[..., form.entries], whole


def toeplitz_case(rng):
    parts = np.multiply.outer([[2, 0.5], [0.5, 1]], [3, -1, 0.4])
    parts[0, 1] = parts[1, 0] = rng.uniform(-0.3, 0.3, 3)
    whole = np.block([[linalg.toeplitz(np.pad(p, (0, 9))) for p in row] for row in parts])
    return ToeplitzForm((12,)), parts, whole


def band_case(rng):
    parts, half = rng.standard_normal((2, 2, 13, 4)), np.zeros((2, 12, 2, 12))
    parts[[0, 1], [0, 1], :, 0] += 10
    for a, b, time, lag in np.ndindex(2, 2, 12, 4):
        half[a, time, b, (time - lag) % 12] = parts[a, b, time, lag]
    return CyclicBandForm((12,)), parts, half.reshape(24, 24) + half.reshape(24, 24).T


@pytest.fixture(params=[dense_case, sparse_case, "large", toeplitz_case, band_case])
def case(request, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr(matrices, "_MOST_DENSE", 0)
    return (sparse_case if request.param == "large" else request.param)(np.random.default_rng(0))


def test_products_solutions_and_determinants_are_the_dense_ones(case):
    form, parts, whole = case
    patterns = np.random.default_rng(1).standard_normal((2, form.size))
    precision, factor = np.eye(len(whole)) + whole, form.factorise(parts)
    np.testing.assert_allclose(form.multiply(parts, patterns).ravel(), whole @ patterns.ravel())
    wanted = np.linalg.solve(precision, patterns.ravel())
    np.testing.assert_allclose(factor.solve(patterns).ravel(), wanted, atol=1e-5)
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(precision)[1], rel=1e-4)


def test_the_variance_of_a_mix_of_patterns_is_the_dense_one(case):
    form, parts, whole = case
    mix, factor = np.array([1.0, -2.0]), form.factorise(parts)
    picks = np.kron(mix, np.eye(form.size))
    wanted = picks @ np.linalg.inv(np.eye(len(whole)) + whole) @ picks.T
    if isinstance(factor, matrices.DenseCholesky):
        np.testing.assert_allclose(factor.covariance(mix), wanted, atol=1e-5)
    else:
        np.testing.assert_allclose(factor.variance(mix), wanted.diagonal(), rtol=0.25)


def test_conjugate_gradients_agree_with_the_factor(monkeypatch):
    form, parts, _ = sparse_case(np.random.default_rng(0))
    rhs = np.random.default_rng(1).standard_normal((2, 20))
    monkeypatch.setattr(matrices, "_MOST_TO_SOLVE_DENSELY", 0)
    np.testing.assert_allclose(form.solve(parts, rhs), form.factorise(parts).solve(rhs), atol=1e-6)


@pytest.mark.parametrize("make", [dense_case, sparse_case, toeplitz_case])
def test_diagonalising_keeps_each_part_s_trace(make):
    form, parts, whole = make(np.random.default_rng(0))
    gains = form.diagonalise(parts, np.ones((2, form.size)))[0]
    traces = np.einsum("aibi->ab", whole.reshape(2, form.size, 2, form.size))
    np.testing.assert_allclose(gains.sum(axis=-1), traces)
