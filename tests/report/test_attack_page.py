import base64
import re
from dataclasses import replace

import numpy as np
import pytest
from marking_samples import estimate_with, recording
from matplotlib.figure import Figure
from PIL import Image

import markleak
from markleak.estimate import Evidence
from markleak.marking.messages import message_bits
from markleak.media import open_sources
from markleak.report.attack_figures import draw_evidence
from markleak.report.attack_page import (
    attack_finding,
    attack_page,
    comparable_key,
    write_attack_page,
)
from markleak.report.key_figures import draw_key
from markleak.report.tables import csv_text


def figures(page):
    """Each figure's SVG by its title."""
    found = re.findall(r'<h3>(.*?)</h3>\s*<img src="[^,]*,([^"]*)"', page.decode())
    return {title: base64.b64decode(content).decode() for title, content in found}


def test_no_key_is_shown_when_none_was_found(make_estimate, camera):
    fitted_anyway = make_estimate(verdict="none", method="vb", key=np.ones((8, 8)), elbo=np.ones(3))
    page = attack_page(fitted_anyway, open_sources(camera[:64, :64]))
    assert list(figures(page)) == ["the array", "The evidence", "Convergence"]
    assert "Lower bound" in figures(page)["Convergence"]
    assert b"no proof of security" in page
    assert b"key error" not in page


def test_a_pattern_comes_with_no_bit_errors(make_estimate):
    finding = attack_finding(make_estimate(verdict="pattern"), None)
    assert "no message" in finding.headline
    assert not any("bit errors" in meaning for _, meaning in finding.facts)


def test_a_recording_gets_a_track_and_gibbs_its_chains(make_estimate):
    draws = {"key": np.random.default_rng(0).normal(size=(2, 30, 128))}
    figures_of_fit = {"draws": draws, "diagnostics": {"r_hat": 1.2, "ess": 40}}
    estimate = make_estimate(((20,),), (128,), method="gibbs", converged=False, **figures_of_fit)
    page = attack_page(estimate, open_sources(np.sin(np.arange(2600))))
    assert "Probability that the bit is 1" in figures(page)["the array"]
    assert "Draw" in figures(page)["Convergence"]
    assert b"had not settled" in page
    assert b"1.200" in page


def test_a_collection_lists_its_files_and_shows_doubt_by_frame(make_estimate, camera, tmp_path):
    first, second = (Image.fromarray(camera[top : top + 32, :48]) for top in (100, 200))
    first.save(tmp_path / "pages.tiff", save_all=True, append_images=[second])
    sources = open_sources([tmp_path / "pages.tiff", camera[:4, :4]])
    page = attack_page(make_estimate(((2, 4, 6), (1, 0, 0))), sources)
    assert {"pages.tiff", "array 2", "Doubt in each frame"} <= figures(page).keys()
    assert b"file 1" in page


def test_the_true_key_is_drawn_in_the_estimates_sign_and_units(make_estimate):
    estimate = make_estimate(scheme="antipodal", full_scale=255.0)
    estimate = replace(estimate, key_zero=-estimate.key)
    secret = markleak.Secret(
        key=-257 * estimate.key, bits=1 - estimate.bits, scheme="antipodal", full_scale=65535.0
    )
    drawn = comparable_key(estimate, secret, markleak.score(estimate, secret))
    assert drawn == pytest.approx(estimate.key)


def test_carriers_and_a_mask_are_drawn_against_the_truth(camera):
    options = {"carriers": 64, "block": 16, "scheme": "antipodal", "gain": "texture", "rng": 0}
    marked, secret = markleak.embed(camera[:128, 200:328], **options)
    estimate = estimate_with(secret, -secret.carriers[::-1], 1 - secret.carrier_bits[:, ::-1])
    drawn = figures(attack_page(estimate, open_sources(marked), secret))
    assert {"The 64 carriers", "The strongest carrier", "The bits"} <= drawn.keys()
    assert "True" in drawn["The mask"]
    truth = comparable_key(estimate, secret, markleak.score(estimate, secret))
    assert truth == pytest.approx(estimate.key)


def test_carriers_that_are_not_separated_show_no_message():
    marked, secret = markleak.embed(recording(8), carriers=3, rng=0)
    mixed = estimate_with(secret, separated=False, verdict="pattern")
    page = attack_page(mixed, open_sources(marked), secret)
    assert list(figures(page)) == ["The carriers&#39; span", "the array", "The evidence"]
    assert b"can be removed" in page
    assert b"bit errors" not in page


def test_a_whole_spectrum_is_labelled_and_keeps_the_page_small(make_estimate, camera):
    whole = {"domain": "spectrum", "placement": "stretched", "verdict": "pattern"}
    page = attack_page(make_estimate(((1, 1, 1),), (1080, 1920), **whole), open_sources(camera))
    assert "Cycles per pixel" in figures(page)["The estimated key"]
    assert b"stretched to fit" in page
    assert len(page) < 1_500_000


@pytest.mark.parametrize("block", [(9, 12), (8, 7)])
def test_a_spectrum_is_drawn_with_each_bin_at_its_frequency(block):
    key = np.zeros(block)
    key[2, -3] = 1
    axes = Figure().subplots()
    draw_key(axes, key, "spectrum")
    left, right, bottom, top = axes.images[0].get_extent()
    row, column = (np.argwhere(axes.images[0].get_array())[0] + 0.5) / block
    place = (top + row * (bottom - top), left + column * (right - left))
    assert place == pytest.approx((2 / block[0], -3 / block[1]))


def test_evidence_of_minus_infinity_is_drawn_as_none():
    axes = Figure().subplots()
    draw_evidence(axes, Evidence(pattern=250.0, message=-np.inf))
    assert [text.get_text() for text in axes.texts] == ["250", "none"]
    assert axes.get_ylim()[0] == 0


def test_a_message_is_quoted_as_it_is(make_estimate):
    bits = message_bits("<i>$1$</i>", 4096).astype(float)
    finding = attack_finding(make_estimate(((1, 64, 64),), bit_probability=bits), None)
    assert "“<i>$1$</i>”" in finding.sentences[1]


def test_the_page_replaces_no_file_unasked(make_estimate, camera, tmp_path):
    (tmp_path / "page.html").write_text("mine")
    with pytest.raises(markleak.OutputError, match="--force"):
        write_attack_page(tmp_path / "page.html", make_estimate(), open_sources(camera))
    assert (tmp_path / "page.html").read_text() == "mine"


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1", "@A1", " =1", "＝1"])
def test_a_spreadsheet_runs_no_cell_but_still_gets_numbers(text):
    assert csv_text([{"name": text, "value": -1.5}]).splitlines()[1] == f"'{text},-1.5"
