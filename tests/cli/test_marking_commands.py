import os
import shutil
import stat
from pathlib import Path

import numpy as np
import pytest
import soundfile
from marking_samples import colour_picture, recording, run
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio

import markleak
from markleak.types import SCHEMES

pytestmark = pytest.mark.usefixtures("folder")

EMBED = "embed host.png -o new.png --secret-out new.npz --seed 1"


def pixels(name):
    return np.array(Image.open(name))


def test_embed_writes_what_the_function_returns_and_reports_what_it_reached():
    result = run(EMBED, "--json").json
    host, marked, key = pixels("host.png"), pixels("new.png"), np.load("new.npz")["key"]
    np.testing.assert_array_equal(marked, markleak.embed(host, rng=1)[0])
    assert (result["scheme"], result["block"], result["n_blocks"]) == ("on-off", [8, 8], 576)
    assert result["dwr"] == pytest.approx(10 * np.log10(host.var() / key.var()))
    assert result["psnr"] == pytest.approx(peak_signal_noise_ratio(host, marked))
    words = run(EMBED, "--force")
    assert f"{result['dwr']:.2f} dB" in words.out
    assert not words.err
    assert os.name != "posix" or stat.S_IMODE(Path("new.npz").stat().st_mode) == 0o600


@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_scheme_goes_through_embed_decode_and_remove(scheme):
    assert run(EMBED, "--scheme", scheme, "--block", "6x12", "--dwr", 20).status == 0
    reading = run("decode", "new.png", "--key", "new.npz", "--json").json
    wrong = np.array(list(reading["bits"]), int) != np.load("new.npz")["bits"]
    assert (reading["mark_found"], reading["scheme"], reading["block"]) == (True, scheme, [6, 12])
    assert reading["bit_error_rate"] == wrong.mean() < 0.05
    removal = run("remove", "new.png", "--key", "new.npz", "-o", "restored.png", "--json").json
    np.testing.assert_array_equal(pixels("restored.png"), pixels("host.png"))
    assert removal["changed_samples"] == np.sum(pixels("new.png") != pixels("host.png"))


def test_embeds_other_options_reach_the_secret(camera):
    Image.fromarray(colour_picture(camera)).save("host.png")
    run(EMBED, "--channel", "cb", "--defence", "improved", "--key-distribution", "paper")
    secret = markleak.Secret.load("new.npz")
    options = {"channel": "cb", "defence": "improved", "key_distribution": "paper"}
    np.testing.assert_array_equal(secret.key, markleak.embed("host.png", rng=1, **options)[1].key)

    soundfile.write("host.wav", np.c_[recording(8), recording(8)], 8000)
    sound = "embed host.wav -o new.flac --secret-out sound.npz --gain rms --channel 2 --json"
    result = run(sound).json
    assert (result["gain"], result["channel"], result["block"]) == ("rms", "2", [1024])


def test_a_key_is_reused_with_a_new_message():
    text = "[b]é中\x1b[2J"
    made = run(EMBED, "--key", "secret.npz", "--message", text)
    np.testing.assert_array_equal(np.load("new.npz")["key"], np.load("secret.npz")["key"])
    assert made.err.startswith("Warning: the message fits only")
    assert run("decode", "new.png", "--key", "secret.npz", "--json").json["message"] == text
    assert r'"[b]é中\x1b[2J"' in run("decode", "new.png", "--key", "secret.npz").out


def test_an_unmarked_file_is_not_reported_as_a_success():
    assert "was not found" in run("decode", "host.png", "--key", "secret.npz").out
    assert not run("decode", "host.png", "--key", "secret.npz", "--json").json["mark_found"]
    removal = run("remove", "host.png", "--key", "secret.npz", "-o", "out.png", "--json")
    assert not removal.json["mark_found"]
    assert removal.err.startswith("Warning: this key's mark was not found")


def test_a_file_with_only_key_and_bits_serves_every_command():
    with np.load("secret.npz") as secret:
        np.savez("own.npz", key=secret["key"], bits=secret["bits"])
    assert run("decode", "marked.png", "--key", "own.npz", "--json").json["bit_error_rate"] < 0.1
    run("remove", "marked.png", "--key", "own.npz", "-o", "restored.png")
    np.testing.assert_array_equal(pixels("restored.png"), pixels("host.png"))
    assert run("attack", "marked.png", "--truth", "own.npz", "--json").json["key_error"] < 0.2
    assert run(EMBED, "--key", "own.npz").status == 0


@pytest.mark.skipif(os.name != "posix", reason="other systems refuse such names")
@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("照片 (1) [final]", "照片 (1) [final]"),
        ("[bold red]x[:smile:{0}%s<b>$x$", "[bold red]x[:smile:{0}%s<b>$x$"),
        ("a\x1b[31m\nb\u202e", r"a\x1b[31m\nb\u202e"),
    ],
)
def test_a_file_name_stays_text(name, shown):
    shutil.copy("host.png", f"{name}.png")
    marked, secret = f"{name} 2.png", f"{name}.npz"
    embed = ("embed", f"{name}.png", "-o", marked, "--secret-out", secret, "--dwr", 20, "--seed", 0)
    results = [
        run(*embed),
        run(*embed),
        run("decode", marked, "--key", secret),
        run("remove", marked, "--key", secret, "-o", "restored.png"),
        run("attack", marked, marked, "--block", 8),
        run("attack", f"{name}.missing"),
    ]
    assert [result.status for result in results] == [0, 1, 0, 0, 0, 1]
    for result in results:
        assert shown in result.out + result.err
        assert "\x1b" not in result.out + result.err
    assert run(*embed, "--force", "--json").json["marked"] == marked
