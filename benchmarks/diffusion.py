"""On `dwi-trio40`, within one brain mask.

A *command* is timed from start to exit. Ours do more than their peers: both fits also check the
gradient table, and `fcsc csd` also fits the tensor, estimates the response and finds the peaks.
Ours also spend about a second starting Python and Numba, which the app pays once for all its steps.
So a *fit alone* is timed too: our function, against the peer's command less the time that
`mrconvert` takes to read the same input and write the same output. `dwi2fod` is given our response.

These jobs are short, so for CSD and MP-PCA the two commands take five turns, and the median counts.
Even so, the ratio of two commands can differ by a fifth between machines.
"""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.measure import CORES, Cost, apart, command, row, timed
from benchmarks.trio import GRADIENTS, link_inputs, voxels
from fcsc_bids.arrays import Array
from fcsc_bids.diffusion.csd import fit_csd
from fcsc_bids.diffusion.denoising import denoise
from fcsc_bids.diffusion.gradients import Gradients
from fcsc_bids.diffusion.responses import estimate_responses
from fcsc_bids.diffusion.tensor import fit_tensor
from fcsc_bids.features.dwi_input import DwiInput
from fcsc_bids.geometry.image import Image
from tests.support.phantoms import degrees_between

_OURS = "dwi.nii.gz --mask mask.nii.gz -o"
_THEIRS = f"-mask mask.nii.gz -nthreads {CORES} -force"
_TURNS = 5


def _in_turns(ours: str, theirs: str, folder: Path) -> list[Cost]:
    """The median cost of each command."""
    turns = [[command(line, folder=folder) for line in (ours, theirs)] for _ in range(_TURNS)]
    return [
        sorted(costs, key=lambda cost: cost.seconds)[_TURNS // 2]
        for costs in zip(*turns, strict=True)
    ]


def _tensor(folder: Path) -> str:
    ours = command(f"fcsc tensor {_OURS} tensor --jackknife 200", folder=folder)
    theirs = command(f"dwi2tensor dwi.nii.gz dt.nii.gz {GRADIENTS} {_THEIRS}", folder=folder)
    command("tensor2metric dt.nii.gz -vector e1.nii.gz", folder=folder)
    white = voxels(folder, "tensor/fa") > 0.2
    angle = np.median(degrees_between(*(voxels(folder, n)[white] for n in ("e1", "tensor/e1"))))
    ratio = ours.seconds / theirs.seconds
    cells = "Tensor and 200 jackknife resamples", ours, f"`dwi2tensor`: {theirs}"
    result, agreement = f"{ratio:.1f} times its time", f"e1: median {angle:.2f}°"
    return row(*cells, result, target="5 or less", met=ratio <= 5, agreement=agreement)


def _files(folder: Path, output: str) -> float:
    """The seconds that MRtrix3 spends reading the series and writing `output`."""
    reading = command("mrconvert dwi.nii.gz plain.nii -force", folder=folder)
    command(f"mrconvert {output}.nii.gz plain.nii -force", folder=folder)
    return (
        reading.seconds + command("mrconvert plain.nii again.nii.gz -force", folder=folder).seconds
    )


def _alone(job: str, ours: Cost, peer: str, seconds: float, target: int) -> str:
    ratio = seconds / ours.seconds
    cells = f"{job}: the fit alone", ours, f"{peer}: {Cost(seconds)}", f"{ratio:.1f} times faster"
    return row(*cells, target=f"{target} or more", met=ratio >= target)


def _read(folder: Path) -> tuple[Image, Gradients, Image]:
    return DwiInput.beside(folder / "dwi.nii.gz", folder / "mask.nii.gz").read()


def _our_csd(folder: Path) -> float:
    series, gradients, mask = _read(folder)
    responses = estimate_responses(series, gradients, fit_tensor(series, gradients, mask), 6)
    return timed(fit_csd, series, gradients, mask, responses, threads=CORES)[1]


def _our_denoising(folder: Path) -> float:
    series, _, mask = _read(folder)
    return timed(denoise, series, mask, threads=CORES)[1]


def _dipy_csd(folder: Path) -> float:
    """On every twentieth voxel, scaled up: voxels are fitted one by one."""
    from dipy.core.gradients import gradient_table
    from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel

    signal: Array = voxels(folder, "dwi")[voxels(folder, "mask") > 0]
    table = gradient_table(np.loadtxt(folder / "dwi.bval"), bvecs=np.loadtxt(folder / "dwi.bvec").T)
    response = np.array([1.7e-3, 3e-4, 3e-4]), np.median(signal[:, 0])
    model = ConstrainedSphericalDeconvModel(table, response, sh_order_max=6)
    return 20 * timed(model.fit, signal[::20])[1]


def _csd(folder: Path) -> Iterator[str]:
    command(fitting := f"fcsc csd {_OURS} csd --degree 6", folder=folder)
    responses = json.loads((folder / "csd/fcsc-csd.json").read_text())["Responses"]
    np.savetxt(folder / "response.txt", responses["fibre"][-1:])
    line = f"dwi2fod csd dwi.nii.gz response.txt fod.nii.gz -lmax 6 {GRADIENTS} {_THEIRS}"
    ours, theirs = _in_turns(fitting, line, folder)
    command("mrcalc csd/fa.nii.gz 0.3 -gt white.nii.gz", folder=folder)
    command("sh2peaks fod.nii.gz peaks.nii.gz -num 1 -mask white.nii.gz", folder=folder)
    peaks = [voxels(folder, name)[..., :3] for name in ("peaks", "csd/peaks")]
    both = peaks[0].any(axis=3) & peaks[1].any(axis=3)
    angle = np.median(degrees_between(peaks[0][both], peaks[1][both]))
    ratio, agreement = theirs.seconds / ours.seconds, f"first peak: median {angle:.1f}°"
    cells = (
        "CSD, degree 6: the command",
        ours,
        f"`dwi2fod csd`: {theirs}",
        f"{ratio:.1f} times faster",
    )
    yield row(*cells, target="3 or more", met=ratio >= 3, agreement=agreement)
    alone, dipy = (Cost(*apart(fit, folder)) for fit in (_our_csd, _dipy_csd))
    yield _alone("CSD", alone, "`dwi2fod csd`", theirs.seconds - _files(folder, "fod"), 3)
    peer = f"DIPY, from a twentieth of the voxels: {dipy}"
    yield row("CSD: the fit alone", alone, peer, f"{dipy.seconds / alone.seconds:.1f} times faster")


def _denoising(folder: Path) -> Iterator[str]:
    line = f"dwidenoise dwi.nii.gz out.nii.gz -noise noise.nii.gz {_THEIRS}"
    ours, theirs = _in_turns(f"fcsc denoise {_OURS} clean", line, folder)
    noise = [voxels(folder, n)[voxels(folder, "mask") > 0] for n in ("clean/noise", "noise")]
    level, r = np.median(noise[0]) / np.median(noise[1]), np.corrcoef(noise)[0, 1]
    ratio, agreement = theirs.seconds / ours.seconds, f"noise map: r {r:.2f}, level {level:.2f}"
    cells = "MP-PCA: the command", ours, f"`dwidenoise`: {theirs}", f"{ratio:.1f} times faster"
    yield row(*cells, target="4 or more", met=ratio >= 4, agreement=agreement)
    alone = Cost(*apart(_our_denoising, folder))
    yield _alone("MP-PCA", alone, "`dwidenoise`", theirs.seconds - _files(folder, "out"), 4)


def run(folder: Path) -> Iterator[str]:
    """Rows of the table."""
    link_inputs(folder)
    yield _tensor(folder)
    yield from _csd(folder)
    yield from _denoising(folder)
