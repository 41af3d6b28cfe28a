"""`markleak.embed` and `markleak.embed_file`."""

from typing import Any

from numpy.typing import ArrayLike

from markleak.archive import PathLike
from markleak.arrays import Array, Seed
from markleak.grid import ShapeLike
from markleak.marking.embedding import EmbedOptions, mark_array, mark_file
from markleak.marking.keys import Distribution, KeyLike
from markleak.media import open_source
from markleak.media.opening import Input
from markleak.outputs import check_outputs
from markleak.secret import Secret
from markleak.types import Defence, Gain, Progress, Scheme, silent


def embed(
    host: Input,
    *,
    dwr: float | None = None,
    block: ShapeLike | None = None,
    carriers: int | None = None,
    scheme: Scheme | None = None,
    key: KeyLike | ArrayLike | None = None,
    bits: ArrayLike | None = None,
    message: str | None = None,
    channel: str | int | None = None,
    gain: Gain | None = None,
    defence: Defence | None = None,
    key_distribution: Distribution = "white",
    rng: Seed = None,
) -> tuple[Array, Secret]:
    """Add a repeated spread-spectrum mark, one bit for each whole block and carrier.

    Parameters
    ----------
    host
        A path, or an array: (samples,), (height, width) or (height, width, channels).
    dwr
        10·log10 of the marked channel's variance over the key's, or over the sum of the carriers'.
        The default is 30.
    block
        8, (8, 16) or "8x16", or "whole" for one block in each picture, frame or recording. The
        default is 8 for pictures and 1024 for audio.
    carriers
        How many keys each block gains, each with its own bit. The default is 1, or 2 for
        "circular". Several need the scheme "on-off" or "antipodal", and no defence but "circular"
        or "key-per-file".
    scheme
        "on-off" (the default), "antipodal", "two-pattern" or "constant".
    key
        A secret, an estimate, the path of either, or an array, whose key is added as it is. It
        also supplies the defaults for `block`, `carriers`, `scheme`, `channel`, `gain` and
        `defence`. An array of several carriers has them along its first axis.
    bits, message
        One bit for each block, as (blocks, carriers) if there are several, or text to repeat over
        them. The default is random bits, which never leave a "whole" file unmarked.
    channel
        "luma" (the default), "red", "green", "blue", "cb", "cr", or "rgb" for a key in each
        colour. For audio, "mix" (the default) or a channel's number from 1.
    gain
        For audio, "rms" or "peak" scales the key by each block's loudness. For pictures and
        video, "texture" scales each sample of it by the activity around that sample.
    defence
        "improved", "natural-whitened", "circular", "key-per-block" or "key-per-file", at the
        distortion of the plain `scheme`. "natural" is natural watermarking on raw samples, against
        its own assumption of a white host.
    key_distribution
        "white" for independent Gaussian samples, or "paper" for the keys of section 5.
    rng
        A seed or a generator. Without one, the key comes from the operating system's randomness.

    Returns
    -------
    marked
        Of the host's shape and type.
    secret
        The key as it was really added, the bits, and the DWR and PSNR reached.
    """
    options = EmbedOptions(
        dwr,
        block,
        scheme,
        key,
        bits,
        message,
        channel,
        gain,
        defence,
        key_distribution,
        rng,
        carriers,
    )
    return mark_array(open_source(host), options)


def embed_file(
    host: Input,
    path: PathLike,
    *,
    secret_path: PathLike | None = None,
    force: bool = False,
    progress: Progress = silent,
    **options: Any,
) -> Secret:
    """Like `embed`, with the same options, but from file to file and frame by frame.

    With `secret_path` the secret is saved too, and either both files appear or neither does.
    """
    source, chosen = open_source(host), EmbedOptions(**options)
    check_outputs([path, secret_path], force=force, inputs=[source.path, chosen.key])
    return mark_file(source, path, chosen, secret_path=secret_path, force=force, progress=progress)
