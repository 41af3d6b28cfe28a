"""Today's interface holds all of the released one: see `compatibility_samples`."""

import json
import warnings
from pathlib import Path

import pytest
from compatibility_samples import missing, observed

import markleak
from markleak.benchmarks import reproduction

RELEASED = json.loads(Path(__file__).with_name("interface.json").read_text())


@pytest.fixture(scope="module")
def current(tmp_path_factory):
    with (
        pytest.MonkeyPatch.context() as patch,
        warnings.catch_warnings(action="ignore", category=markleak.MarkleakWarning),
    ):
        patch.setattr(
            reproduction, "QUICK", reproduction.ReproductionPlan(1, (20, 30), sweeps=8, side=128)
        )
        return observed(tmp_path_factory.mktemp("interface"))


@pytest.mark.parametrize("part", RELEASED)
def test_nothing_released_is_gone_or_changed(current, part):
    assert missing(RELEASED[part], current[part]) == []


def test_no_call_needs_a_new_argument(current):
    for name, released in RELEASED["python"].items():
        added = {key: form for key, form in current["python"][name].items() if key not in released}
        assert not [key for key, form in added.items() if form.startswith("required")], name


def test_the_comparison_allows_additions_and_notices_losses():
    released = {"embed": {"dwr": "default None", "rng": "default None"}}
    assert missing(released, {"embed": released["embed"] | {"new": "default 1"}, "more": {}}) == []
    assert missing(released, {"embed": {"dwr": "default 30"}}) == [
        "/embed/dwr: was default None, is default 30",
        "/embed/rng: is gone",
    ]


def test_the_one_documented_import_from_below_the_package_works():
    from markleak.media import open_source

    frame = next(open_source(Path(__file__).with_name("format_1") / "grey.png").frames())
    assert frame.planes[0].shape == (64, 64)
