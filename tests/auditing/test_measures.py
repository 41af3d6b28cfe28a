"""Security levels and excerpts, each against a known answer."""

from math import inf, sqrt

import numpy as np
import pytest

from markleak.auditing.hosts import choose_excerpts, examine_hosts, excerpt_sizes
from markleak.auditing.results import crossing
from markleak.auditing.settings import parse_dwrs
from markleak.grid import Grid
from markleak.media import open_sources
from markleak.types import silent

GRID = Grid.at_origin((8, 8))


def curve(sizes, power=1.0):
    """The correlation of an average whose signal equals its noise at 100 blocks."""
    return [(n, sqrt(1 / (1 + (100 / n) ** power))) for n in sizes]


@pytest.mark.parametrize("power", [1, 0.5])
@pytest.mark.parametrize(
    ("sizes", "basis"), [((64, 256, 1024, 4096), "measured"), ((64, 128, 256), "extrapolated")]
)
def test_a_crossing_agrees_with_the_closed_form(sizes, basis, power):
    found = crossing(curve(sizes, power), 0.9)
    assert found.basis == basis
    assert found.blocks == pytest.approx(100 * (0.81 / 0.19) ** (1 / power), abs=1)


@pytest.mark.parametrize(
    ("points", "blocks", "basis"),
    [
        ([(8, 0.95), (16, 0.99)], 8, "at most"),
        ([(8, 0.95), (16, 0.0), (32, 0.95)], 32, "measured"),
        ([(8, 0.8), (16, 0.8), (32, 0.8)], inf, "not reached"),
        ([(8, 0.0), (16, 0.1), (32, 0.3)], inf, "not reached"),
    ],
)
def test_a_crossing_claims_no_more_than_the_curve_shows(points, blocks, basis):
    found = crossing(points, 0.9)
    assert (found.blocks, found.basis) == (blocks, basis)


@pytest.mark.parametrize("seed", range(4))
def test_an_excerpts_bits_belong_to_its_blocks(seed):
    random = np.random.default_rng(seed)
    bits = [random.integers(0, 2, shape) for shape in ((9, 14), (3, 20), (12, 5))]
    images = [np.pad(np.kron(each, np.ones((8, 8))), ((0, 3), (0, 5))) for each in bits]
    hosts = examine_hosts(open_sources(images), (8, 8), "luma", silent)
    for size in excerpt_sizes(246):
        seen = 0
        for part in choose_excerpts(hosts, size, seed):
            host = hosts[part.host]
            (frame,) = part.of(host.source, (8, 8), "luma").frames()
            told = part.bits(bits[host.number].ravel(), host.counts)
            assert np.array_equal(GRID.rows(frame.planes[0]).mean(axis=1), told)
            seen += len(told)
        assert 0.75 * size <= seen <= 1.25 * size


@pytest.mark.parametrize(
    ("given", "dwrs"),
    [
        ("20:40:5", (20, 25, 30, 35, 40)),
        ("0:0.3:0.1", (0, 0.1, 0.2, 0.3)),
        ("35, 20:25,20", (20, 25, 35)),
        (30, (30,)),
        (np.arange(2), (0, 1)),
    ],
)
def test_strengths_are_read_with_both_ends(given, dwrs):
    assert parse_dwrs(given) == dwrs
