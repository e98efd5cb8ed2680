"""The app on `philips-3mod`, with default settings and its report.

MRtrix3's chain is `dwi2mask`, `dwidenoise`, `mrdegibbs`, `dwi2response fa`, `dwi2fod csd` and
`tckgen` for 100,000 streamlines, on the diffusion scan alone.
"""

import json
import resource
import shutil
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.measure import CORES, DATA, Cost, command, row
from fcsc_bids.bids.records import Records

_SCAN = DATA / "scans/philips-3mod"
_CHAIN = (
    "dwi2mask dwi.mif mask.mif",
    "dwidenoise dwi.mif denoised.mif",
    "mrdegibbs denoised.mif clean.mif",
    "dwi2response fa clean.mif response.txt -mask mask.mif",
    "dwi2fod csd clean.mif response.txt fod.mif -mask mask.mif",
    "tckgen fod.mif tracts.tck -seed_image mask.mif -mask mask.mif -select 100000",
)


def _mrtrix(folder: Path) -> Cost:
    files = (_SCAN / f"sub-01/dwi/sub-01_dwi.{ending}" for ending in ("nii.gz", "bvec", "bval"))
    command("mrconvert {} dwi.mif -fslgrad {} {}", *files, folder=folder)
    costs = [command(f"{line} -nthreads {CORES}", folder=folder) for line in _CHAIN]
    return Cost(sum(cost.seconds for cost in costs), max(cost.peak_mb for cost in costs))


def _rerun_among(subjects: int, folder: Path) -> Cost:
    """The others are links to the one subject's folder."""
    raw = folder / f"raw{subjects}"
    shutil.copytree(_SCAN, raw)
    for number in range(2, subjects + 1):
        (raw / f"sub-{number:05d}").symlink_to("sub-01")
    return command("fcsc-bids {} out participant --participant-label 01", raw, folder=folder)


def _group_of(subjects: int, folder: Path) -> Cost:
    """Every subject's records point at the one subject's files."""
    for path in (folder / "out/sub-01/log").glob("*.json"):
        record = json.loads(path.read_text())
        for name in (f"sub-{number:04d}" for number in range(2, subjects + 1)):
            linked = json.dumps({key: record[key] for key in ("needs", "settings")})
            own = record | json.loads(linked.replace("sub-01/", f"{name}/")) | {"owner": name}
            (folder / "out" / name / "log").mkdir(parents=True, exist_ok=True)
            (folder / "out" / name / "log" / path.name).write_text(json.dumps(own))
    return command("fcsc-bids {} out group --no-rois", _SCAN, folder=folder)


def _bold_step(repeats: int, folder: Path) -> Cost:
    """The run is repeated end to end; the T1w's step is up to date."""
    raw, out = folder / f"long{repeats}", folder / f"long{repeats}-out"
    shutil.copytree(_SCAN, raw, ignore=shutil.ignore_patterns("dwi", "*_bold.nii.gz"))
    shutil.copytree(folder / "out", out, ignore=shutil.ignore_patterns("bold_*", "dwi", "func"))
    name = "sub-01/func/sub-01_task-rest_bold.nii"
    run = nib.load(_SCAN / f"{name}.gz")
    (raw / name).parent.chmod(0o755)
    nib.Nifti1Image(np.tile(run.dataobj.get_unscaled(), repeats), run.affine).to_filename(
        raw / name
    )
    return command(
        "fcsc-bids {} {} participant --no-reports --mem-mb 3000", raw, out, folder=folder
    )


def run(folder: Path) -> Iterator[str]:
    """Rows of the table."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    ours = command("fcsc-bids {} out participant", _SCAN, folder=folder)
    used = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    disk = sum(path.stat().st_size for path in (folder / "out/sub-01").rglob("*")) / 1e6
    theirs = _mrtrix(folder)
    ratio = ours.seconds / theirs.seconds
    job = f"The participant level ({used:.0f} core-seconds; writes {disk:.0f} MB)"
    cells = job, ours, f"MRtrix3's chain: {theirs}", f"{ratio:.2f} times its time"
    yield row(*cells, target="1 or less, under 4 GB", met=ratio <= 1 and ours.peak_mb < 4000)
    for step in sorted(Records(folder / "out", "sub-01").current(), key=lambda step: -step.seconds):
        if step.seconds:
            share = f"{step.seconds / ours.seconds:.0%} of the run"
            yield row(f"Step: {step.title}", Cost(step.seconds), "", share)

    few, many = (_rerun_among(subjects, folder) for subjects in (10, 10_000))
    share, ratio = few.seconds / ours.seconds, many.seconds / few.seconds
    cells = "A rerun with nothing changed", few, "the first run", f"{share:.1%} of its time"
    yield row(*cells, target="under 5%", met=share < 0.05)
    cells = "That rerun among 10,000 subjects", many, "among 10", f"{ratio:.2f} times the time"
    yield row(*cells, target="about the same", met=ratio < 1.25)

    usual, long = (_bold_step(repeats, folder) for repeats in (1, 10))
    ratio = long.seconds / usual.seconds
    cells = "BOLD of 750 volumes, with `--mem-mb 3000`", long, f"75 volumes: {usual}"
    met = ratio <= 10 and long.peak_mb < 3000
    yield row(*cells, f"{ratio:.1f} times the time", target="10 or less, within the limit", met=met)
    yield row("The group level, 1,000 subjects, `--no-rois`", _group_of(1000, folder), "", "")
