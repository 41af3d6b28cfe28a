import os
import stat
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from marking_samples import estimate_of, estimate_with, recording

from markleak import Estimate, InputError, OutputError, Secret, embed
from markleak.estimate import Evidence, FileSpan
from markleak.marking.keys import load_key


def assert_alike(loaded, saved):
    for field in fields(saved):
        np.testing.assert_equal(getattr(loaded, field.name), getattr(saved, field.name), field.name)


@pytest.fixture(scope="module")
def secret(camera):
    return embed(camera[::8, ::8], rng=0)[1]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scheme": "two-pattern"},
        {"scheme": "constant"},
        {"gain": "peak"},
        {"carriers": 3, "scheme": "antipodal"},
        {"defence": "improved"},
        {"defence": "natural"},
        {"defence": "natural-whitened"},
        {"defence": "circular", "carriers": 3},
        {"defence": "key-per-block"},
        {"defence": "key-per-file"},
    ],
)
def test_a_secret_comes_back_whole(tmp_path, options):
    _, secret = embed(recording(8), block=256, rng=0, **options)
    secret.save(tmp_path / "no suffix")
    assert_alike(load_key(tmp_path / "no suffix"), secret)


def test_an_estimate_comes_back_whole(secret, tmp_path):
    estimate = estimate_of(
        secret,
        method="gibbs",
        evidence=Evidence(np.inf, -2.5),
        draws={"key": np.random.default_rng(0).random((2, 5, 64))},
        diagnostics={"r_hat": 1.01},
        files=(FileSpan("照片 [1]\n.png", (1, 4, 8)), FileSpan("\udcff.png", (2, 4, 4))),
    )
    estimate.save(tmp_path / "estimate.npz")
    assert_alike(load_key(tmp_path / "estimate.npz"), estimate)


def test_numpy_alone_opens_both_and_only_their_owner_can(secret, tmp_path):
    for name, value in (("secret.npz", secret), ("estimate.npz", estimate_of(secret))):
        value.save(tmp_path / name)
        with np.load(tmp_path / name, allow_pickle=False) as file:
            entries = dict(file)
        np.testing.assert_array_equal(entries["key"], secret.key)
        np.testing.assert_array_equal(entries["bits"], secret.bits)
        assert entries["format_version"] == 1
        assert "key_zero" not in entries
        assert os.name != "posix" or stat.S_IMODE((tmp_path / name).stat().st_mode) == 0o600
        with pytest.raises(OutputError, match="already exists"):
            value.save(tmp_path / name)


@pytest.mark.parametrize(
    ("extra", "scheme"),
    [
        ({}, "on-off"),
        ({"bits": np.ones((2, 2), bool)}, "constant"),
        ({"key_zero": -np.eye(2)}, "antipodal"),
        ({"key_zero": np.ones((2, 2))}, "two-pattern"),
        ({"scheme": "antipodal"}, "antipodal"),
    ],
)
def test_a_users_own_arrays_are_a_secret(tmp_path, extra, scheme):
    np.savez(tmp_path / "own.npz", **{"key": np.eye(2, dtype=np.int8), "bits": [0, 1]} | extra)
    secret = Secret.load(tmp_path / "own.npz")
    assert (secret.scheme, secret.block, secret.key.dtype) == (scheme, (2, 2), np.float64)
    assert secret.key_zero.any() == (scheme in ("antipodal", "two-pattern"))


def altered(value, path, changes):
    value.save(path)
    with np.load(path) as file:
        entries = dict(file) | changes
    np.savez(path, **{name: entry for name, entry in entries.items() if entry is not None})
    return path


@pytest.mark.parametrize("kind", ["secret", "estimate"])
@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"key": None}, "no entry 'key'"),
        ({"key": np.full((8, 8), np.inf)}, "NaN or infinity"),
        ({"key": np.eye(7)}, "shape"),
        ({"key": np.array("text")}, "real numbers"),
        ({"key_zero": np.eye(3)}, "key_zero"),
        ({"offset": [1, 2, 3]}, "offset"),
        ({"offset": [-1, 0]}, "offset"),
        ({"scheme": "qim"}, "scheme 'qim'"),
        ({"full_scale": 0}, "full_scale"),
        ({"bits": [0, 1], "bit_probability": [0, 1]}, "bits"),
        ({"format_version": 3}, "version 3.*update markleak"),
    ],
)
def test_a_damaged_file_is_refused_by_name(secret, tmp_path, kind, changes, cause):
    value = secret if kind == "secret" else estimate_of(secret)
    with pytest.raises(InputError, match=rf"damaged\.npz: .*{cause}"):
        load_key(altered(value, tmp_path / "damaged.npz", changes))


@pytest.mark.parametrize("options", [{"carriers": 2}, {"block": "whole"}, {"gain": "texture"}])
def test_each_new_entry_makes_a_file_of_version_2(camera, tmp_path, options):
    secret = embed(camera[::8, ::8], rng=0, **options)[1]
    for value in (secret, estimate_with(secret)):
        value.save(tmp_path / "new.npz", force=True)
        assert_alike(load_key(tmp_path / "new.npz"), value)
        with np.load(tmp_path / "new.npz") as file:
            assert file["format_version"] == 2


@pytest.mark.parametrize(
    ("kinds", "changes", "cause"),
    [
        ("secret estimate", {"carriers": np.ones((3, 7, 8))}, "carriers has shape"),
        ("secret estimate", {"carriers": np.ones((2, 8, 8))}, "carriers"),
        ("secret estimate", {"carriers": np.ones(5)}, "carriers"),
        ("secret estimate", {"carriers": np.full((3, 8, 8), np.nan)}, "NaN"),
        ("secret estimate", {"carriers": np.ones((65, 8, 8))}, "carriers"),
        ("secret estimate", {"carriers": None}, "carriers"),
        ("secret estimate", {"mask": np.ones((2, 2))}, "table of log gains"),
        ("secret estimate", {"mask": np.array("text")}, "real numbers"),
        ("secret estimate", {"placement": "middle"}, "placement 'middle'"),
        ("secret estimate", {"gain": "rms"}, "gain 'rms'"),
        ("secret", {"carrier_bits": np.full((64, 3), 2)}, "only 0 and 1"),
        ("secret", {"carrier_bits": np.ones((60, 3))}, "carrier_bits"),
        ("secret", {"carrier_bits": None}, "a column for each"),
        ("secret", {"defence": "natural"}, "made for one carrier"),
        ("estimate", {"carrier_probability": np.full((64, 3), 2)}, "from 0 to 1"),
        ("estimate", {"carrier_sd": None}, "differ in their count"),
        ("estimate", {"domain": "wavelets"}, "domain 'wavelets'"),
        ("estimate", {"separated": [0, 1]}, "one number"),
    ],
)
def test_a_damaged_new_entry_is_refused_by_name(camera, tmp_path, kinds, changes, cause):
    secret = embed(camera[::8, ::8], carriers=3, gain="texture", rng=0)[1]
    for kind in kinds.split():
        value = secret if kind == "secret" else estimate_with(secret)
        with pytest.raises(InputError, match=rf"damaged-{kind}\.npz: .*{cause}"):
            load_key(altered(value, tmp_path / f"damaged-{kind}.npz", changes))


@pytest.mark.parametrize("load", [Secret.load, Estimate.load, load_key])
def test_nothing_is_unpickled(tmp_path, load):
    class Witness:
        def __reduce__(self):
            return Path.touch, (tmp_path / "unpickled",)

    np.savez(tmp_path / "pickle.npz", key=np.array([Witness()]), bits=[1])
    with pytest.raises(InputError, match="pickled"):
        load(tmp_path / "pickle.npz")
    assert not (tmp_path / "unpickled").exists()
    np.load(tmp_path / "pickle.npz", allow_pickle=True)["key"]
    assert (tmp_path / "unpickled").exists(), "the file would have shown it"
