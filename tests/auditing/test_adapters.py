"""The built-in marks and `--embedder`, put through the trials of the threats."""

from dataclasses import replace

import numpy as np
import pytest
from audio_samples import music, pcm
from scheme_samples import pictures

import markleak
from markleak.auditing import running
from markleak.auditing.adapters import as_watermarker
from markleak.auditing.cases import AuditCase
from markleak.auditing.hosts import examine_hosts
from markleak.auditing.markers import BuiltInMarker
from markleak.auditing.parts import cut_parts
from markleak.auditing.settings import AuditSettings
from markleak.auditing.watermarker import Watermarker
from markleak.grid import Grid
from markleak.media import open_sources
from markleak.types import AUDIO_GAINS, DEFENCES, SCHEMES, silent

GRID = Grid.at_origin((8, 8))
SETTINGS = AuditSettings(
    dwrs=(12,),
    keys=1,
    seed=0,
    scheme="antipodal",
    block=(8, 8),
    channel="luma",
    gain="none",
    defence="none",
)


@pytest.fixture
def one_case(monkeypatch):
    """For audits whose subject is the threats: of the key's cases, only the first is run."""
    monkeypatch.setattr(running, "sweep_cases", lambda _: [AuditCase("strength", "none", 12, 0)])
    monkeypatch.setattr(running, "focus_cases", lambda *_: [])


def audit(hosts, **options):
    return markleak.audit(hosts, dwr=12, keys=1, rng=0, workers=1, **options)


@pytest.mark.filterwarnings("ignore::markleak.MarkleakWarning")
@pytest.mark.parametrize(
    "design",
    [
        *({"scheme": each} for each in SCHEMES),
        *({"defence": each} for each in DEFENCES[1:]),
        *({"channel": each} for each in ("rgb", "blue")),
        *({"gain": each, "block": (64,), "channel": "mix"} for each in AUDIO_GAINS),
    ],
    ids=lambda design: "-".join(next(iter(design.items()))),
)
def test_each_mark_reads_back_at_the_psnr_of_the_keys_audit(design, tmp_path):
    settings, arrays = replace(SETTINGS, **design), pictures(4, 96)
    if "gain" in design:
        arrays = [pcm(music(6400, seed)) for seed in range(4)]
    elif "channel" in design:
        arrays = [np.dstack([each, each // 2 + 60, 255 - each]) for each in arrays]
    sources = open_sources(arrays)
    hosts = examine_hosts(sources, settings.block, settings.channel, silent)
    marker, parts = BuiltInMarker(settings), cut_parts(sources, 1)
    scheme = Watermarker(as_watermarker(marker, settings, hosts[0], parts), parts.format, 12)
    payload = np.arange(scheme.payload_bits) % 2
    marked = np.array([scheme.embed(host, payload, 0) for host in arrays])
    psnr = parts.format.psnr(np.mean((marked.astype(float) - arrays) ** 2))
    assert psnr == pytest.approx(marker.mark(hosts, 12, 0, tmp_path).psnr, abs=1)
    right, wrong = (scheme.read(marked[1], key, arrays[1]) for key in (0, 1))
    if len(payload):
        assert np.mean(right == payload) > 0.9
    else:
        assert (right, wrong) == (1, 0)


def quantise(host, bits, dwr, seed):
    """Put each block's mean on one of two combs."""
    targets = 8 * np.random.default_rng(seed).random() + 4 * bits
    blocks = GRID.rows(host.astype(float))
    means = blocks.mean(axis=1)
    moves = np.round((means - targets) / 8) * 8 + targets - means
    return GRID.join((blocks + moves[:, None]).reshape(-1, 8, 8), host.shape)


def read_means(marked, dwr, seed):
    phases = GRID.rows(marked).mean(axis=1) / 8 - np.random.default_rng(seed).random()
    return np.cos(2 * np.pi * phases) < 0


def test_a_quantiser_is_judged_by_its_own_decoder_if_it_has_one():
    result = audit(pictures(20), embedder=quantise, decoder=read_means)
    assert (result.outcome, result.worst.profile.family) == ("leaks", "quantiser")
    assert result.threats["copy"]["achieved"]
    assert audit(pictures(20), embedder=quantise).outcome == "outside"


def test_an_embedder_that_refuses_parts_keeps_the_audit_of_its_key(one_case):
    def embed(host, bits, dwr, seed):
        key = np.random.default_rng(seed).normal(0, 4, (8, 8))
        return host + np.kron(bits.reshape(16, 256), key)

    host = np.hstack(pictures(16, 128))
    result = audit(host, embedder=embed)
    assert (result.outcome, result.trials) == ("leaks", [])
    assert "parts of 128×128: the embedder embed raised ValueError" in result.worst.notes[-1]


def test_no_failure_among_the_threats_costs_the_audit_of_the_key(one_case, monkeypatch):
    monkeypatch.setattr(running, "audit_threats", lambda *_: np.linalg.inv(np.zeros((2, 2))))
    with pytest.warns(markleak.MarkleakWarning, match="could not be tried: LinAlgError"):
        assert audit(pictures(8)).outcome == "leaks"
