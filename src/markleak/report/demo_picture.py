"""An attack at a glance: the marked picture, the true key, the estimate, and the bits."""

import numpy as np

from markleak.estimate import Estimate
from markleak.grid import Grid
from markleak.media import Frame
from markleak.report.bit_figures import draw_picture, tint_blocks
from markleak.report.style import DIVERGING, GREY, canvas, render
from markleak.report.text import percent
from markleak.scoring import Score
from markleak.secret import Secret


def demo_picture(
    frame: Frame, secret: Secret, estimate: Estimate, score: Score, message: str | None
) -> bytes:
    """A PNG file's content."""
    reach = float(np.abs(secret.key).max())
    read = "no text could be read" if message is None else f"“{message}”"
    exact = ", exact once rounded" * score.exact
    words = (
        ("All that the attack saw", f"marked at a PSNR of {secret.psnr:.0f} dB"),
        ("The secret key", f"from −{reach:g} (blue) to +{reach:g} grey levels"),
        ("The key that it inferred", f"key error {score.key_error:.3f}{exact}"),
        ("The bits that it read", f"{percent(score.bit_error_rate)} wrong: {read}"),
    )
    with canvas(10, 2.95) as figure:
        seen, true, found, bits = panels = figure.subplots(1, 4)
        draw_picture(seen, frame)
        draw_picture(bits, frame)
        for axes, key in ((true, secret.key), (found, estimate.key)):
            axes.imshow(key, cmap=DIVERGING, vmin=-reach, vmax=reach, interpolation="nearest")
        if estimate.verdict == "message":
            grid = Grid(estimate.block, estimate.offset)
            tint_blocks(bits, frame, grid, frame.planes[0].shape, estimate.bit_probability)
        for axes, (title, caption) in zip(panels, words, strict=True):
            axes.set(xticks=[], yticks=[], ylabel="", frame_on=False)
            axes.set_title(title, fontsize=11.5)
            axes.set_xlabel(caption, color=GREY, loc="left")
        return render(figure, dpi=150)
