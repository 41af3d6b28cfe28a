"""The commands with several carriers, whole-file keys, masks and the spectrum."""

import numpy as np
import pytest
from marking_samples import estimate_with, run

from markleak import Secret

EMBED = "embed host.png -o many.png --secret-out many.npz --seed 0"


@pytest.fixture
def secret(folder):
    made = run(
        f"{EMBED} --carriers 3 --gain texture --scheme antipodal --dwr 18 --message hi --json"
    )
    assert (made.json["carriers"], made.json["gain"]) == (3, "texture")
    return Secret.load("many.npz")


@pytest.fixture
def attack_gives(monkeypatch):
    """Put an estimate in the attack's place, and return the options that the command passes."""

    def give(estimate):
        options = {}

        def attack(sources, **given):
            options.update(given)
            return estimate

        monkeypatch.setattr("markleak.api.attacking.attack", attack)
        return options

    return give


def test_decode_gives_the_bits_of_every_carrier(secret):
    found = run("decode many.png --key many.npz --json").json
    assert (found["carriers"], found["n_blocks"], found["message"]) == (3, 576, "hi")
    assert np.mean(np.array(list(found["bits"]), int) != secret.carrier_bits.ravel()) < 0.02


def test_attack_passes_its_options_on_and_reports_every_carrier(secret, attack_gives):
    given = attack_gives(estimate_with(secret))
    line = "attack many.png --carriers 3 --gain texture --truth many.npz --known-message many.npz"
    found = run(f"{line} --json").json
    assert (given["carriers"], given["gain"], given["domain"]) == (3, "texture", "samples")
    np.testing.assert_array_equal(given["known_bits"], secret.carrier_bits)
    assert (found["carriers"], found["gain"], found["separated"]) == (3, "texture", True)
    assert (found["message"], len(found["files"][0]["bits"])) == ("hi", 3 * 576)
    assert found["subspace_overlap"] == pytest.approx(1)
    assert "Subspace overlap" in run(line).out


def test_carriers_that_are_not_separated_give_no_bits(secret, attack_gives):
    attack_gives(estimate_with(secret, separated=False))
    found = run("attack many.png -o mixed.npz --json").json
    assert (found["separated"], found["files"][0]["bits"], found["message"]) == (False, None, None)
    text = " ".join(run("attack many.png").out.split())
    assert "3, not separated" in text
    assert "allows removal" in text
    refused = run("decode many.png --key mixed.npz")
    assert (refused.status, "could not be separated" in refused.err) == (1, True)
    assert run("remove many.png --key mixed.npz -o clean.png --json").json["mark_found"]


def test_the_placement_and_the_domain_are_reported(folder, attack_gives):
    assert run(f"{EMBED} --block whole --json").json["placement"] == "corner"
    estimate = estimate_with(Secret.load("many.npz"), placement="stretched", domain="spectrum")
    given = attack_gives(estimate)
    text = " ".join(run("attack many.png --block whole --domain spectrum").out.split())
    assert (given["block"], given["domain"]) == ("whole", "spectrum")
    assert "stretched to fit" in text
    assert "log magnitude" in text


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        (f"{EMBED} --carriers 65", 2, "limit of 64"),
        (f"{EMBED} --carriers auto", 2, "whole number"),
        (f"{EMBED} --carriers 2 --defence natural", 2, "no --defence"),
        (f"{EMBED} --carriers 40", 1, "limit of 32"),
        (f"{EMBED} --block all", 2, "or whole"),
        ("attack marked.png --carriers 0", 2, "from 1 up"),
        ("attack marked.png --domain wavelets", 2, "wavelets"),
        ("attack marked.png --method vb --carriers 2", 2, "adaptive"),
    ],
)
def test_a_call_past_a_limit_is_refused(folder, line, status, words):
    refused = run(line)
    assert refused.status == status
    assert words in refused.err
