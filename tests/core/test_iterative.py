"""Matrices that are only multiplied by, against the dense matrices that they stand for."""

import numpy as np
import pytest
from scipy import fft, signal

from markleak.core.cells import CellForm
from markleak.core.iterative import ColouredForm, SubbandForm, convolved

BLOCK = (9, 12)


def filter_matrices(form):
    """Each band's filter at all of its places, by SciPy's correlation of unit impulses."""
    impulses = np.eye(form.size).reshape(-1, *form.block)
    return [
        np.array([signal.correlate2d(each, taps, "valid").ravel() for each in impulses]).T
        for taps in form.filters.reshape(-1, form.side, form.side)
    ]


def subband_case(form):
    rng = np.random.default_rng(0)
    weights = rng.uniform(0.5, 2, (len(form.filters), *form.places)).astype(np.float32)
    pairs = zip(filter_matrices(form), weights, strict=True)
    one = sum(each.T * weight.ravel() @ each for each, weight in pairs)
    mixing = np.array([[2, 0.6], [0.6, 1]], np.float32)
    return form, np.multiply.outer(mixing, weights), np.kron(mixing, one)


def coloured_case():
    form, parts, whole = subband_case(SubbandForm(BLOCK, 2))
    power = np.exp(-30 * np.add.outer(*(fft.fftfreq(side) ** 2 for side in BLOCK))) * 10 + 0.01
    dft = np.kron(*(fft.fft(np.eye(side), norm="ortho") for side in BLOCK))
    root = np.kron(np.eye(2), (dft.conj().T * np.sqrt(power).ravel() @ dft).real)
    return ColouredForm(BLOCK, form, power), parts, root @ whole @ root


def cell_case():
    form, parts, whole = subband_case(SubbandForm((18, 24), 3))
    spread = np.kron(np.eye(2), np.kron(np.eye(9).repeat(2, 0), np.eye(8).repeat(3, 0)))
    return CellForm.of(form, (2, 3)), parts, spread.T @ whole @ spread


CASES = {
    "samples": lambda: subband_case(SubbandForm(BLOCK, 1)),
    "joined": lambda: subband_case(SubbandForm(BLOCK, 2, joined=True)),
    "2×2": lambda: subband_case(SubbandForm(BLOCK, 2)),
    "3×3": lambda: subband_case(SubbandForm(BLOCK, 3)),
    "coloured": coloured_case,
    "cells": cell_case,
}


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]()


def test_products_and_solutions_are_the_dense_ones(case):
    form, parts, whole = case
    patterns = np.random.default_rng(1).standard_normal((2, form.size), np.float32)
    product = form.multiply(parts, patterns).ravel()
    np.testing.assert_allclose(product, whole @ patterns.ravel(), atol=1e-3)
    wanted = np.linalg.solve(np.eye(len(whole)) + whole, patterns.ravel())
    solved = form.factorise(parts).solve(patterns).ravel()
    assert np.linalg.norm(solved - wanted) < 0.03 * np.linalg.norm(wanted)


def test_the_variance_and_the_determinant_are_near_the_dense_ones(case):
    form, parts, whole = case
    mix, factor = np.array([1.0, -2.0]), form.factorise(parts)
    precision, picks = np.eye(len(whole)) + whole, np.kron(mix, np.eye(form.size))
    if isinstance(form, ColouredForm):
        picks = np.kron(mix, convolved(np.eye(form.size), np.sqrt(form.power)))
    wanted = np.diagonal(picks @ np.linalg.inv(precision) @ picks.T)
    assert factor.variance(mix).mean() == pytest.approx(wanted.mean(), rel=0.15)
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(precision)[1], rel=0.1)
