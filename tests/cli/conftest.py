import pytest
from marking_samples import run
from PIL import Image


@pytest.fixture
def folder(tmp_path, monkeypatch, camera):
    """The working folder, with host.png and the marked.png and secret.npz made from it."""
    monkeypatch.chdir(tmp_path)
    Image.fromarray(camera[64:256, 128:320] // 4 * 3 + 32).save("host.png")
    made = run("embed host.png -o marked.png --secret-out secret.npz --dwr 24 --seed 0")
    assert made.status == 0
    return tmp_path
