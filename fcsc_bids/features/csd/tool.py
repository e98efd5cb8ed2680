"""`fcsc csd`."""

from argparse import Namespace
from typing import Any

from fcsc_bids.cores import Lane, sharing_cores
from fcsc_bids.diffusion.fod import fit_fod
from fcsc_bids.diffusion.harmonics import find_peaks
from fcsc_bids.diffusion.tensor import SCALARS
from fcsc_bids.features.arguments import add_tool
from fcsc_bids.features.dwi_input import DwiInput, write_gradient_check
from fcsc_bids.pipeline.tools.running import Workspace


def _run(a: Namespace, workspace: Workspace) -> None:
    """Write `fod`, `peaks` and the tensor's scalar maps; with several shells, `gm` and `csf`."""
    given, threads = DwiInput.from_flags(a), workspace.threads
    with sharing_cores(threads):
        fit = fit_fod(*given.read(), model="csd", degree=a.degree, bvec=given.bvec, threads=threads)
        workspace.figures["Responses"] = fit.responses
        write_gradient_check(workspace.folder, fit.gradient_check)
        maps = {"fod": fit.fod} | fit.tissues | fit.tensor.maps(*SCALARS)
        writing = Lane(lambda: workspace.images(maps))
        workspace.image("peaks", find_peaks(fit.fod, threads=threads))
        writing.result()


def add_tools(tools: Any) -> None:
    """Add the parser of `fcsc csd`."""
    summary = "Fibre orientation densities and their peaks, with the tensor's maps."
    DwiInput.add_flags(options := add_tool(tools, "csd", summary, _run))
    options.add(
        "--degree",
        type=int,
        choices=(4, 6, 8),
        help="highest harmonic degree; by default 8 with 45 directions or more, and otherwise 6",
    )
