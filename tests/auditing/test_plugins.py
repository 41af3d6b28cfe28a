import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import markleak
from markleak.auditing import cases
from markleak.auditing.hosts import examine_hosts
from markleak.auditing.plugin_marker import PluginMarker, inspect_plugin
from markleak.auditing.plugins import load_plugin
from markleak.auditing.settings import AuditSettings
from markleak.grid import Grid
from markleak.media import open_sources
from markleak.types import silent

pytestmark = pytest.mark.usefixtures("few_defences")

EXAMPLE = Path(__file__).parents[2] / "examples" / "dct_embedder.py"
GRID = Grid.at_origin((8, 8))


def along_key(amount):
    """An embedder that moves each block along a unit key, by `amount(projection, bit)`."""

    def embed(host, bits, dwr, seed):
        key = np.random.default_rng(seed).standard_normal(64)
        key = (key - key.mean()) / np.linalg.norm(key - key.mean())
        blocks = GRID.rows(host.astype(float))
        blocks += np.outer(amount(blocks @ key, bits), key)
        return GRID.join(blocks.reshape(-1, 8, 8), host.shape)

    return embed


def quantiser(step):
    def amount(z, bits):
        dither = (bits - 0.5) * step / 2
        return np.round((z - dither) / step) * step + dither - z

    return along_key(amount)


def lowest_bit(host, bits, dwr, seed):
    return host & 0xFE | np.kron(bits.reshape(16, 16), np.ones((8, 8), int))


def fresh_noise(host, bits, dwr, seed):
    return host + np.random.default_rng(seed).normal(0, 3, host.shape)


def inspected(embedder, host):
    settings = AuditSettings(
        dwrs=(20,),
        keys=1,
        seed=0,
        scheme="on-off",
        block=(8, 8),
        channel="luma",
        gain="none",
        defence="none",
    )
    (examined,) = examine_hosts(open_sources(host), (8, 8), "luma", silent)
    with load_plugin("embedder", embedder) as function:
        return inspect_plugin(PluginMarker(settings, function, None), examined)


def test_the_worked_example_is_audited_with_its_own_decoder(run, small_file, tmp_path):
    functions = ("--embedder", f"{EXAMPLE}:embed", "--decoder", f"{EXAMPLE}:decode")
    options = ("--dwr", 22, "--keys", 1, "--seed", 0, "--workers", 1, "--json")
    result = json.loads(run("audit", small_file, "-o", tmp_path, *functions, *options).stdout)
    (found,) = result["strengths"]
    assert result["outcome"] == "leaks"
    assert result["settings"]["scheme"] == "antipodal"
    assert found["dwr_reached"]["median"] == pytest.approx(22, abs=0.3)
    assert (
        found["forgery_bit_error_rate"]["median"] < 0.2 < found["removal_bit_error_rate"]["median"]
    )
    psnrs = [each["psnr"]["median"] for each in result["defences"]]
    assert len(psnrs) == len(cases.DEFENCES)
    assert max(psnrs) - min(psnrs) < 0.3


def test_the_worked_example_takes_colour_and_odd_sizes(small):
    example = runpy.run_path(str(EXAMPLE))
    host = np.dstack([small[:61, :75]] * 3)
    bits = np.arange(7 * 9) % 2
    marked = example["embed"](host, bits, 10, 5)
    assert np.mean(example["decode"](marked, 10, 5).ravel() == bits) > 0.95
    assert inspected(example["embed"], host).outside is None


@pytest.mark.parametrize(
    ("amount", "scheme"),
    [
        (lambda z, bits: 40 * bits, "on-off"),
        (lambda z, bits: 40 * (2 * bits - 1), "antipodal"),
        (lambda z, bits: 40 + 0 * z, "constant"),
        (lambda z, bits: 60 * (2 * bits - 1) - z, "antipodal"),
    ],
)
def test_additive_marks_are_recognised_even_where_they_cancel_the_host(small, amount, scheme):
    found = inspected(along_key(amount), small)
    assert (found.outside, found.marker.settings.scheme) == (None, scheme)


@pytest.mark.parametrize(
    ("embedder", "why"),
    [
        (quantiser(40), "quantisation"),
        (quantiser(120), "quantisation"),
        (lowest_bit, "quantisation"),
        (fresh_noise, "explains only"),
    ],
)
def test_other_marks_are_outside_what_can_be_judged(small, embedder, why):
    result = markleak.audit(small, embedder=embedder)
    assert (result.outcome, result.rows) == ("outside", ())
    assert why in result.outside


def test_an_embedder_outside_gets_a_page_that_claims_nothing(small, tmp_path):
    markleak.audit(small, tmp_path, embedder=quantiser(40))
    page = (tmp_path / "report.html").read_text()
    assert "outside what markleak can judge" in page
    assert "<figure>" not in page


def raising(host, bits, dwr, seed):
    return {}["missing"]


@pytest.mark.parametrize(
    ("embedder", "cause"),
    [
        (raising, r"raising raised KeyError: 'missing' \(test_plugins.py, line \d+\)"),
        (lambda host, *_: host[:-1], r"shape \(127, 128\) for a host of shape \(128, 128\)"),
        (lambda host, *_: None, "returned a NoneType"),
        (lambda host, *_: (host, host), "returned a tuple"),
        (lambda host, *_: host * np.nan, "NaN"),
        (lambda host, *_: host, "changed no sample"),
        (lambda host, *_: fresh_noise(host, 0, 0, None), "two different results"),
    ],
)
def test_a_faulty_embedder_gets_a_clear_message(small, tmp_path, embedder, cause):
    with pytest.raises(markleak.InputError, match=cause):
        markleak.audit(small, tmp_path / "out", embedder=embedder)
    assert not list(tmp_path.iterdir())


def test_a_faulty_decoder_gets_a_clear_message(small):
    with pytest.raises(markleak.InputError, match="returned 3 bits for 256 blocks"):
        markleak.audit(small, embedder=f"{EXAMPLE}:embed", decoder=lambda *_: [0, 1, 0])


def test_a_file_is_not_mistaken_for_a_loaded_module_of_its_name(tmp_path):
    (tmp_path / "json.py").write_text("def dumps(host, bits, dwr, seed):\n    return host + 1\n")
    with load_plugin("embedder", f"{tmp_path / 'json.py'}:dumps") as function:
        assert function(np.zeros(1), None, 0, 0) == 1


def test_the_example_in_the_manual_runs():
    manual = (EXAMPLE.parents[1] / "docs" / "embedders.md").read_text(encoding="utf-8")
    names = {}
    exec(manual.split("```python")[1].split("```")[0], names)
    assert names["result"].settings.scheme == "on-off"
