"""The whole story on one bundled photograph: mark it, attack the saved file, and score that."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

from markleak.api.attacking import attack
from markleak.api.embedding import embed_file
from markleak.arrays import Seed
from markleak.estimate import Estimate
from markleak.marking.messages import read_message
from markleak.media import open_source, write_frames
from markleak.outputs import output_folder, write_together
from markleak.scoring import Score, score
from markleak.secret import Secret
from markleak.types import Progress, silent

MESSAGE = "Hello from markleak"
FILES = {
    "picture": "result.png",
    "report": "report.html",
    "host": "host.png",
    "marked": "marked.png",
    "secret": "secret.npz",
    "estimate": "estimate.npz",
}


@dataclass(frozen=True, eq=False)
class Demo:
    """The results of `markleak.demo`.

    Attributes
    ----------
    message
        The text that the attack read, or None if it read none.
    files
        What was written: the picture, report, host, marked file, secret and estimate.
    """

    secret: Secret
    estimate: Estimate
    score: Score
    message: str | None
    files: Mapping[str, Path]


def demo(
    output: str | os.PathLike[str] = "markleak-demo",
    *,
    rng: Seed = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Demo:
    """Mark scikit-image's CC0 `camera` at 30 dB, and attack the saved file with nothing told.

    Parameters
    ----------
    output
        The folder for a picture of the result, the attack's page, and the files behind them.
    rng
        A seed. Without one, each run draws a new key.
    force
        Replace the files of an earlier run.
    """
    from skimage.data import camera

    from markleak.report.attack_figures import demo_figure
    from markleak.report.attack_page import attack_page

    progress, host = progress or silent, open_source(camera())
    with (
        output_folder(output, FILES.values(), force) as folder,
        TemporaryDirectory(prefix="markleak-") as scratch,
    ):
        files = {role: folder / name for role, name in FILES.items()}
        drafts = {role: Path(scratch, name) for role, name in FILES.items()}
        write_frames(host.frames(), drafts["host"], host)
        secret = embed_file(
            host, drafts["marked"], secret_path=drafts["secret"], message=MESSAGE, rng=rng
        )
        marked = replace(open_source(drafts["marked"]), name=str(files["marked"]))
        estimate = attack(marked, progress=progress)
        estimate.save(drafts["estimate"])
        scores, message = score(estimate, secret), read_message(estimate.bit_probability)

        progress("Drawing the result", 0, None)
        figure = demo_figure(next(marked.frames()), secret, estimate, scores, message)
        drafts["picture"].write_bytes(figure)
        drafts["report"].write_bytes(attack_page(estimate, [marked], secret))
        contents = {draft.name: draft.read_bytes() for draft in drafts.values()}
        write_together(folder, contents, force, private=(FILES["secret"], FILES["estimate"]))
    return Demo(secret, estimate, scores, message, files)
