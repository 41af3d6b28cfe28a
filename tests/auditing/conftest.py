import pytest
from PIL import Image


@pytest.fixture(scope="module")
def few_defences():
    """For audits whose subject is not the defences, each of which costs an attack."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("markleak.auditing.cases.DEFENCES", ("none", "key-per-block"))
        yield


@pytest.fixture(scope="session")
def small(camera):
    """256 blocks with sky, coat and edges: enough for a strong mark to leak."""
    return camera[64:192, 128:256]


@pytest.fixture(scope="session")
def small_file(small, tmp_path_factory):
    path = tmp_path_factory.mktemp("hosts") / "photograph.png"
    Image.fromarray(small).save(path)
    return path


@pytest.fixture(scope="session")
def run():
    """Call the command line in this process."""
    from click.testing import CliRunner

    from markleak.cli import main

    return lambda *words: CliRunner().invoke(main, list(map(str, words)))
