"""`fcsc denoise`, `fcsc tensor` and `fcsc csd`."""

from dataclasses import dataclass
from pathlib import Path

from fcsc_bids.cores import Lane, sharing_cores
from fcsc_bids.diffusion import csd
from fcsc_bids.diffusion.denoising import denoise
from fcsc_bids.diffusion.gradient_check import GradientCheck, check_gradients, judge_gradients
from fcsc_bids.diffusion.gradients import Gradients
from fcsc_bids.diffusion.harmonics import find_peaks
from fcsc_bids.diffusion.responses import estimate_responses
from fcsc_bids.diffusion.tensor import fit_tensor, tensor_part
from fcsc_bids.diffusion.uncertainty import jackknife
from fcsc_bids.errors import UserError
from fcsc_bids.formats import images
from fcsc_bids.formats.gradient_tables import read_gradients
from fcsc_bids.formats.tables import write_rows
from fcsc_bids.geometry.image import Image
from fcsc_bids.pipeline.tools.running import Workspace, read_mask_on

_SCALARS = ("fa", "md", "rd", "ad")


@dataclass(frozen=True)
class DwiFiles:
    """A series with its mask and its gradient table."""

    series: Path
    mask: Path
    bval: Path | None
    bvec: Path | None
    b0_threshold: float

    def table(self, ending: str) -> Path:
        """The bval or bvec that was given, or else the one beside the series."""
        beside = self.series.with_name(f"{images.image_stem(self.series)}.{ending}")
        return getattr(self, ending) or beside

    def read(self) -> tuple[Image, Gradients, Image]:
        """The series, its gradients and its mask."""
        header = images.read_header(self.series)
        gradients, kept = read_gradients(
            self.table("bval"),
            self.table("bvec"),
            header.grid,
            header.volumes,
            b0_threshold=self.b0_threshold,
        )
        mask = read_mask_on(self.mask, header.grid, self.series)
        series = images.read_image(self.series, 4)
        return series if kept.all() else series.like(series.data[..., kept]), gradients, mask


def _write_maps(workspace: Workspace, maps: dict[str, Image]) -> None:
    for name, image in maps.items():
        workspace.image(name, image)


def _report_check(workspace: Workspace, files: DwiFiles, check: GradientCheck) -> None:
    judge_gradients(check, files.table("bvec"), "It was used as it is. Correct it, and fit again.")
    write_rows(workspace.folder / "gradient_check.tsv", [("rows", "score"), *check.scores.items()])


@dataclass(frozen=True)
class Denoise:
    """Writes `denoised`, and `noise`: its SD."""

    series: Path
    mask: Path | None

    def run(self, workspace: Workspace) -> None:
        """Read, compute and write."""
        series = images.read_image(self.series, 4)
        clean, noise = denoise(
            series,
            read_mask_on(self.mask, series.grid, self.series),
            overwrite=True,
            threads=workspace.threads,
        )
        _write_maps(workspace, {"denoised": clean, "noise": noise})


@dataclass(frozen=True)
class Tensor:
    """Writes `fa md rd ad e1 e2`, and the jackknife's `uncertainty` and `bias`."""

    files: DwiFiles
    resamples: int
    seed: int
    noise: Path | None = None

    def _read_noise(self, series: Image) -> Image | None:
        if self.noise is None:
            return None
        noise = images.read_image(self.noise, 3)
        images.check_same_grid(self.noise, noise.grid, series.grid, self.files.series.name)
        if noise.data.min() < 0:
            raise UserError(self.noise, "has negative values", "Give a map of the noise's SD.")
        return noise

    def run(self, workspace: Workspace) -> None:
        """Read, compute and write."""
        series, gradients, mask = self.files.read()
        series, gradients = tensor_part(series, gradients)
        noise = self._read_noise(series)
        fit = fit_tensor(series, gradients, mask, threads=workspace.threads)
        _report_check(workspace, self.files, check_gradients(fit))
        maps = fit.maps()
        if self.resamples:
            uncertainty = jackknife(
                series,
                gradients,
                fit,
                noise=noise,
                resamples=self.resamples,
                seed=self.seed,
                threads=workspace.threads,
            )
            maps |= {"uncertainty": uncertainty.sd, "bias": uncertainty.bias}
        _write_maps(workspace, maps)


@dataclass(frozen=True)
class Csd:
    """Writes `fod`, `peaks` and the tensor's scalar maps; with several shells, `gm` and `csf`."""

    files: DwiFiles
    degree: int | None

    def run(self, workspace: Workspace) -> None:
        """Read, compute and write."""
        series, gradients, mask = self.files.read()
        usual = csd.harmonic_degree(gradients)
        tensor = fit_tensor(*tensor_part(series, gradients), mask, threads=workspace.threads)
        with sharing_cores(workspace.threads):
            check = Lane(lambda: check_gradients(tensor))
            responses = workspace.figures["Responses"] = estimate_responses(
                series, gradients, tensor, self.degree or usual
            )
            fit = csd.fit_csd(series, gradients, mask, responses, threads=workspace.threads)
            _report_check(workspace, self.files, check.result())
            maps = {"fod": fit.fod}
            if fit.isotropic:
                maps |= {"gm": fit.isotropic.volume(0), "csf": fit.isotropic.volume(1)}
            writing = Lane(lambda: _write_maps(workspace, maps | tensor.maps(*_SCALARS)))
            workspace.image("peaks", find_peaks(fit.fod, threads=workspace.threads))
            writing.result()
