"""Results made to order, so that each kind of page can be tested without the work behind it."""

import numpy as np
import pytest

from markleak.auditing.hosts import AuditHost
from markleak.auditing.results import Audit, AuditRow
from markleak.auditing.settings import AuditSettings
from markleak.estimate import Estimate, Evidence, FileSpan
from markleak.media import open_source


@pytest.fixture(scope="session")
def make_estimate():
    def make(counts=((1, 8, 8),), block=(8, 8), verdict="message", **changes):
        random = np.random.default_rng(0)
        files = tuple(FileSpan(f"file {number}", each) for number, each in enumerate(counts))
        key = random.normal(size=block) * (verdict != "none")
        usual = {
            "key": key,
            "key_zero": 0 * key,
            "key_sd": np.full(block, 0.05),
            "bit_probability": random.beta(0.1, 0.1, sum(each.n_blocks for each in files)),
            "evidence": Evidence(50 * (verdict != "none"), 40 if verdict == "message" else -2),
            "scheme": "on-off",
            "method": "adaptive",
            "offset": (0,) * len(block),
            "converged": True,
            "trace": np.array([1, 0.1, 0.0]),
        }
        return Estimate(verdict=verdict, block=block, files=files, **usual | changes)

    return make


@pytest.fixture(scope="session")
def make_audit(camera):
    def make(strengths, host=camera):
        """`strengths` maps each DWR to the key correlation and the key holder's bit errors."""
        rows = [
            AuditRow(
                experiment="strength" if n_blocks == 4096 else "exposure",
                defence="none",
                dwr=dwr,
                seed=0,
                distortion="none",
                attack="blind",
                n_blocks=n_blocks,
                n_blocks_asked=n_blocks,
                verdict="message",
                key_correlation=correlation * share,
                key_error=1 - correlation * share,
                bit_error_rate=errors,
                holder_bit_error_rate=errors,
                removal_bit_error_rate=0.5 if correlation > 0.9 else errors,
                forgery_bit_error_rate=errors if correlation > 0.9 else 0.5,
            )
            for dwr, (correlation, errors) in strengths.items()
            for n_blocks, share in ((4096, 1), (1024, 0.8))
        ]
        design = {"scheme": "on-off", "block": (8, 8), "channel": "luma", "gain": "none"}
        settings = AuditSettings(dwrs=tuple(strengths), keys=1, seed=0, defence="none", **design)
        hosts = [AuditHost(open_source(host), 0, ((64, 64),), None, 1.0, "")]
        return Audit(settings=settings, hosts=hosts, versions={}, rows=rows, focus=min(strengths))

    return make
