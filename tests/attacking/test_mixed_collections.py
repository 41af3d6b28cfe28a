"""Collections in which some files are cropped, turned or unmarked."""

import numpy as np
import pytest
from audio_samples import music
from cluster_samples import write_video
from image_samples import eight_bit, landscape
from marking_samples import estimate_of, run, squared_error
from PIL import Image

import markleak
from markleak.api.decoding import read
from markleak.attacking import pooling
from markleak.attacking.frames import InputFile
from markleak.attacking.images import ImageDomain
from markleak.attacking.survey import survey
from markleak.media import open_sources
from markleak.parallel.executor import Local

TOLD = {"block": 8, "carriers": 1, "gain": "none"}


def pictures(count, **options):
    """Hosts, their marked versions and their secrets, under one key."""
    hosts = [eight_bit(landscape(seed, (96, 96), roughness=2)) for seed in range(count)]
    key = markleak.embed(hosts[0], dwr=22, rng=0, **options)[1]
    marked = (markleak.embed(host, key=key, rng=seed) for seed, host in enumerate(hosts))
    return hosts, *map(list, zip(*marked, strict=True))


def places(estimate):
    return [file.offset if file.mark_found else None for file in estimate.files]


@pytest.mark.parametrize("scheme", ["on-off", "antipodal"])
def test_each_picture_has_its_own_offset_and_presence(scheme):
    hosts, marked, secrets = pictures(5, scheme=scheme)
    files = [hosts[0], marked[1][3:, 13:], marked[2], np.rot90(marked[3]), marked[4]]
    estimate = markleak.attack(files, **TOLD)
    assert places(estimate) == [None, (5, 3), (0, 0), None, (0, 0)]
    assert all((estimate.probabilities_by_file()[n] == 0.5).all() for n in (0, 3))
    score = markleak.score(estimate, secrets)
    assert (score.exact, score.n_bits) == (True, 110 + 2 * 144)
    assert max(score.bit_error_rate, estimate.expected_bit_error_rate) < 0.03


def test_an_estimate_follows_each_file_and_takes_no_guess_for_evidence(tmp_path):
    hosts, marked, _ = pictures(3)
    paths = [tmp_path / f"{name}.png" for name in ("a", "cut", "plain")]
    for path, samples in zip(paths, (marked[0], marked[1][3:, 5:], hosts[2]), strict=True):
        Image.fromarray(samples).save(path)
    files = run("attack --block 8 --carriers 1 --json -o", tmp_path / "e.npz", *paths).json["files"]
    assert [file["mark_found"] for file in files] == [True, True, False]
    assert files[1]["offset"] == [5, 3]
    assert [read(path, tmp_path / "e.npz").mark_found for path in paths] == [True, True, False]
    before = squared_error(marked[1][8:, 8:], hosts[1][8:, 8:])
    restored = markleak.remove(paths[1], tmp_path / "e.npz")
    assert squared_error(restored[5:, 3:], hosts[1][8:, 8:]) < 0.05 * before


def test_unmarked_files_may_fill_the_search_sample(monkeypatch):
    monkeypatch.setattr("markleak.attacking.image_sample._MOST_SAMPLES", 100 * 100)
    hosts, marked, secrets = pictures(4, scheme="antipodal")
    estimate = markleak.attack(hosts[:2] + marked[2:], **TOLD)
    assert places(estimate) == [None, None, (0, 0), (0, 0)]
    assert markleak.score(estimate, secrets).key_error < 0.1


def test_files_that_are_only_skimmed_are_checked_too(monkeypatch):
    monkeypatch.setattr("markleak.attacking.image_sample._MOST_SAMPLES", 100 * 100)
    monkeypatch.setattr(pooling, "has_settled", lambda found: True)
    searches, search = [], ImageDomain.search
    monkeypatch.setattr(ImageDomain, "search", lambda *given: searches.append(1) or search(*given))
    hosts, marked, secrets = pictures(5, scheme="antipodal")
    estimate = markleak.attack([*marked[:3], hosts[3], marked[4][1:]], **TOLD)
    assert places(estimate) == [(0, 0)] * 3 + [None, (7, 0)]
    assert markleak.score(estimate, secrets).bit_error_rate < 0.01
    assert len(searches) == 1


def test_the_papers_methods_follow_each_file():
    hosts, marked, secrets = pictures(3)
    estimate = markleak.attack([marked[0], marked[1][1:], hosts[2]], method="vb", block=8)
    assert places(estimate) == [(0, 0), (7, 0), None]
    assert (estimate.probabilities_by_file()[2] == 0.5).all()
    assert markleak.score(estimate, secrets).bit_error_rate < 0.2


def test_a_cropped_film_is_read_on_its_own_grid(tmp_path):
    _, marked, _ = pictures(4)
    films = [
        write_video(tmp_path / "whole.mkv", marked[:2]),
        write_video(tmp_path / "cut.mkv", [frame[2:, 4:].copy() for frame in marked[2:]]),
    ]
    estimate = markleak.attack(films, **TOLD)
    assert places(estimate) == [(0, 0), (6, 4)]
    assert estimate.files[1].counts == (2, 11, 11)


def test_a_recording_may_have_a_lead_in_and_lie_beside_its_unmarked_original():
    hosts = [music(16_000, seed) for seed in range(2)]
    first, secret = markleak.embed(hosts[0], block=256, dwr=30, rng=0)
    second, other = markleak.embed(hosts[1], key=secret, rng=1)
    estimate = markleak.attack([first, hosts[0], np.r_[np.zeros(1105), second]], block=256)
    assert places(estimate) == [(0,), None, (1105 % 256,)]
    score = markleak.score(estimate, [secret, secret, other])
    assert (score.bit_error_rate, score.n_bits) == (0, 2 * len(secret.bits))


def test_a_key_for_whole_pictures_is_not_found_in_a_file_that_only_helped_to_fit_it():
    hosts, marked, _ = pictures(8, block="whole", scheme="antipodal")
    estimate = markleak.attack([hosts[0], *marked[1:7], hosts[7]], block="whole")
    assert [file.mark_found for file in estimate.files] == [False, *[True] * 6, False]
    assert estimate.scheme == "antipodal"


@pytest.mark.parametrize("seed", range(3))
def test_no_file_is_left_out_for_the_cross_talk_of_whole_file_carriers(seed):
    hosts = [eight_bit(landscape(n, (64, 64), roughness=2)) for n in range(40)]
    design = {"block": "whole", "scheme": "antipodal", "carriers": 16, "dwr": 14}
    key = markleak.embed(hosts[0], rng=seed, **design)[1]
    marked = (markleak.embed(host, key=key, rng=40 * seed + n)[0] for n, host in enumerate(hosts))
    inputs = [InputFile(n, source, None) for n, source in enumerate(open_sources(list(marked)))]
    known = estimate_of(key, carriers=key.carriers, placement=key.placement)
    homes = dict.fromkeys(range(40), (0, 0))
    assert survey(known, inputs, homes, frozenset(), Local()) == homes
