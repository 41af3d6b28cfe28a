"""The draws of a Gibbs run, as a netCDF file that ArviZ opens."""

import io
import os

import numpy as np

from markleak import __version__
from markleak.errors import InputError
from markleak.estimate import Estimate
from markleak.outputs import atomic_output


def save_draws(estimate: Estimate, path: str | os.PathLike[str], *, force: bool = False) -> None:
    """Write the group "posterior", over the dimensions chain, draw and a block's position."""
    if not estimate.draws:
        raise InputError(f"the {estimate.method} method makes no draws to save: use gibbs")
    import xarray

    axes = ("chain", "draw", "position")
    posterior = xarray.Dataset(
        {name: (axes[: draws.ndim], draws) for name, draws in estimate.draws.items()},
        attrs={"inference_library": "markleak", "inference_library_version": __version__},
    )
    posterior = posterior.assign_coords({axis: np.arange(n) for axis, n in posterior.sizes.items()})
    # In memory first, because HDF5 crashes the process when a write fails.
    posterior.to_netcdf(contents := io.BytesIO(), group="posterior", engine="h5netcdf")
    with atomic_output(path, force=force, private=True) as temporary:
        temporary.write_bytes(contents.getvalue())
