"""Doubts and causes are put into words, and no figure that they withhold is shown."""

import json
from dataclasses import replace

import numpy as np
import pytest

import markleak
from markleak.cli import messages
from markleak.estimate import FileSpan
from markleak.media import open_sources
from markleak.report.attack_page import attack_finding, attack_page
from markleak.report.attack_words import CAUSE_SENTENCES, DOUBT_SENTENCES
from markleak.report.tables import json_text
from markleak.types import CAUSES, DOUBTS


def shown(estimate, capsys):
    messages.show(estimate, None, {})
    return " ".join(capsys.readouterr().out.split())


def as_json(estimate):
    return json.loads(json_text(messages.as_json(estimate, None)))


def test_every_word_has_its_sentence():
    assert (tuple(CAUSE_SENTENCES), tuple(DOUBT_SENTENCES)) == (CAUSES, DOUBTS)


@pytest.mark.parametrize("cause", CAUSES)
def test_a_cause_is_named_everywhere(cause, make_estimate, capsys):
    estimate = make_estimate(verdict="pattern", cause=cause)
    text = shown(estimate, capsys)
    assert CAUSE_SENTENCES[cause] in text
    assert "no sign of switching" not in text
    assert CAUSE_SENTENCES[cause] in repr(attack_finding(estimate, None)).replace("\\'", "'")
    assert as_json(estimate)["cause"] == cause


def test_withheld_figures_are_null_or_words_and_never_nan(make_estimate, camera, capsys):
    unknown = np.full((8, 8), np.nan)
    estimate = make_estimate(((1, 4, 4), (1, 4, 4)), doubts=("offset", "bits"), key_sd=unknown)
    fields = as_json(estimate)
    assert fields["doubts"] == ["offset", "bits"]
    assert fields["expected_key_error"] is fields["expected_bit_error_rate"] is None
    assert fields["files"][0]["expected_bit_error_rate"] is None
    text = shown(estimate, capsys)
    assert DOUBT_SENTENCES["offset"] in text
    assert text.count("not known") == 4
    page = attack_page(estimate, open_sources([camera[:32, :32]] * 2)).decode()
    assert "Another offset fits" in page
    assert "gives away its key" not in page
    assert ">nan" not in page
    secret = markleak.Secret(key=estimate.key, bits=estimate.bits)
    scored = markleak.score(estimate, secret)
    assert np.isnan(scored.coverage)
    assert scored.key_error == 0


def test_each_file_shows_its_own_offset_and_whether_it_is_marked(make_estimate, capsys):
    spans = (FileSpan("cropped", (1, 4, 4), (3, 5)), FileSpan("plain", (1, 4, 4), (), False))
    estimate = replace(make_estimate(((1, 4, 4), (1, 4, 4))), files=spans)
    cropped, plain = as_json(estimate)["files"]
    assert (cropped["offset"], cropped["mark_found"]) == ([3, 5], True)
    assert (plain["mark_found"], plain["bits"]) == (False, None)
    text = shown(estimate, capsys)
    assert "cropped 16 3,5" in text
    assert "plain 16 – – no mark found" in text
