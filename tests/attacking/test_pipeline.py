"""Pooling, apart from any medium."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from white_host import WhiteHost, white_case

from markleak.attacking.pipeline import BitPlace, Chunk, Domain, SearchResult, run_pipeline
from markleak.core.fit import BlockPosterior, refine_fit, start_fit
from markleak.core.model import AttackOptions
from markleak.core.starts import from_moments
from markleak.grid import Grid
from markleak.parallel.executor import Local


@dataclass
class Halves(Domain):
    """It searches the first half, and may or may not read that again."""

    halves: list
    rereads: bool

    def search(self, executor):
        host, options = WhiteHost(self.halves[0]), AttackOptions()
        symbols = from_moments(host.blocks, np.ones(host.n_blocks), on_off=False)
        fit = refine_fit(start_fit([BlockPosterior(host, symbols)], options), options)
        found = SearchResult.of_whole(fit, Grid.at_origin(host.block), options)
        return replace(found, bits=()) if self.rereads else found

    def chunks(self, found, workers):
        def read():
            for file, blocks in list(enumerate(self.halves))[not self.rereads :]:
                host, place = WhiteHost(blocks), BitPlace(file, 0, (0,), (len(blocks),))
                yield Chunk(lambda mark, host=host: host, place)

        return [read]


@pytest.mark.parametrize("rereads", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_pooling_keeps_each_verdict_and_sharpens_the_key(seed, rereads):
    def attacked(blocks):
        return run_pipeline(Halves(np.split(blocks, 2), rereads), Local())

    blocks, keys, symbols = white_case("on-off", seed, n=1200)
    found = attacked(blocks)
    assert (found.verdict, found.scheme) == ("message", "on-off")
    assert found.key_sd.mean() == pytest.approx(600**-0.5, rel=0.15)
    assert np.mean(found.bits != (symbols[:, 0] > 0)) < 0.05

    blocks, keys, _ = white_case("constant", seed, n=1200)
    found = attacked(blocks)
    assert (found.verdict, found.scheme) == ("pattern", "constant")
    assert np.linalg.norm(found.key - keys[1]) < 0.1 * np.linalg.norm(keys[1])
    assert attacked(blocks - keys[1]).verdict == "none"
