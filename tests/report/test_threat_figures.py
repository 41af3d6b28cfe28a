"""The curves draw what was measured, and the samples suit any kind of host."""

import base64
import io
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

from markleak.auditing.findings import PLAIN_MEAN, Trial
from markleak.auditing.parts import SampleFormat
from markleak.report.threat_figures import draw_success
from markleak.report.threat_samples import mark_panels, sample_panels
from markleak.report.threat_verdicts import curve, verdict


def test_a_point_is_chosen_by_its_preview(make_threat_audit, make_trial):
    lucky, promising = make_trial("copy", 4, 0.7, "a", preview=0.2), make_trial("copy", 4, 0.3, "b")
    mean = make_trial("copy", 4, 0.5, PLAIN_MEAN)
    found = make_threat_audit([lucky, promising, mean])
    assert curve(found, "copy", plain_mean=False) == [promising]
    assert curve(found, "copy", plain_mean=True) == [mean]


def test_a_curve_does_not_fall_where_the_best_attack_had_stopped(make_threat_audit, make_trial):
    trials = [make_trial("copy", 1, 1.0, "a"), make_trial("copy", 32, 0.1, "b")]
    assert curve(make_threat_audit(trials), "copy", plain_mean=False) == trials[:1]


def test_the_trial_that_achieved_a_threat_is_on_its_curve(make_threat_audit, make_trial):
    easiest = make_trial("copy", 4, 0.9, "a")
    better = replace(make_trial("copy", 4, 1.0, "b"), knowledge="known payloads")
    assert curve(make_threat_audit([easiest, better]), "copy", plain_mean=False) == [easiest]


def test_no_line_crosses_a_count_that_was_not_scored(make_threat_audit, make_trial):
    trials = [make_trial("copy", files, 0.1) for files in (0, 1, 2, 32)]
    trials.append(Trial(threat="copy", attack="a", knowledge="same payload", files=8, note="none"))
    axes = Figure().subplots()
    draw_success(axes, verdict(make_threat_audit(trials), "copy"))
    labels = [each.get_text() for each in axes.get_xticklabels()]
    drawn = {
        (line.get_linestyle(), *(labels[round(x)] for x in line.get_xdata()))
        for line in axes.lines
        if line.get_linestyle() != ":"
    }
    assert drawn == {("None", "0", "1", "2", "32"), ("-", "1", "2")}


@pytest.mark.parametrize(
    "format",
    [
        SampleFormat("image", (40, 70), 1, "<u2", (0, 65535), 65535.0),
        SampleFormat("image", (64, 64), 3, "<f4", None, 1.0),
        SampleFormat("video", (64, 64), 3, "|u1", (0, 255), 255.0),
        SampleFormat("audio", (4000,), 2, "<i2", (-32768, 32767), 65535.0, 8000),
        SampleFormat("audio", (100,), 1, "<f4", None, 2.0, 8000),
    ],
    ids=lambda each: f"{each.medium} {each.dtype}",
)
def test_samples_are_shown_for_any_format_and_a_failure_is_named(
    make_threat_audit, make_trial, format
):
    trials = [make_trial("remove", 1, 0.9), make_trial("copy", 32, 0.1)]
    found = make_threat_audit(trials, format=format)
    panels = [*sample_panels(found, found.exhibit), *mark_panels(found, found.exhibit)]
    assert [each.title for each in panels] == [
        *("Host", "Marked", "Removal: achieved", "Copy: failed"),
        *("The true mark", "The attacker's attempt: failed"),
    ]
    if format.medium != "audio":
        host = np.asarray(Image.open(io.BytesIO(base64.b64decode(panels[0].uri.split(",")[1]))))
        assert host.shape == found.exhibit.host.shape
        assert np.corrcoef(host.ravel(), found.exhibit.host.ravel())[0, 1] > 0.99
