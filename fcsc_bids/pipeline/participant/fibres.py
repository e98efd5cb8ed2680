"""The trackers of one diffusion series, under whichever local model was chosen for it."""

from dataclasses import dataclass, replace

import numpy as np

from fcsc_bids.anatomy.regions import inflate
from fcsc_bids.arrays import Mask
from fcsc_bids.bids.records import Record, Records
from fcsc_bids.formats.images import read_image, read_mask
from fcsc_bids.geometry.image import Image
from fcsc_bids.geometry.resampling import downsample
from fcsc_bids.tracking import factid
from fcsc_bids.tracking.connectome import Targets
from fcsc_bids.tracking.factid import TrackingSettings
from fcsc_bids.tracking.fod import fod_probabilistic
from fcsc_bids.tracking.paths import Tracking

SCALARS = ("fa", "md", "rd", "ad")
GROWTH_MM = 4.0
_FOD_SHARE = 10  # an FOD streamline costs about ten times a FACTID one
_SURELY_WHITE_FA = 0.4


@dataclass(frozen=True)
class Fibres:
    """The steps that tracking draws on, and its settings."""

    anatomy: Record
    dwi: Record
    tensor: Record
    csd: Record | None
    settings: TrackingSettings
    seed: int

    @classmethod
    def behind(cls, records: Records, tractogram: Record) -> "Fibres":
        """As they were when `tractogram` was made."""
        made = tractogram.settings["fibres"]
        anatomy, dwi, tensor = (records.by_key[made[name]] for name in ("anatomy", "dwi", "tensor"))
        return cls(
            anatomy,
            dwi,
            tensor,
            records.by_key.get(made["csd"]),
            TrackingSettings(**made["settings"]),
            made["seed"],
        )

    @property
    def model(self) -> str:
        """The name of the local model."""
        return "csd" if self.csd else "tensor"

    def maps(self, *names: str) -> dict[str, Image]:
        """Maps of the tensor."""
        return {name: read_image(self.tensor[f"tensor_{name}"]) for name in names}

    def _tissue(self, name: str, like: Image) -> Mask:
        return downsample(read_image(self.anatomy[f"tissue_{name}"]), like.grid).data > 0.5

    def white_matter(self) -> Image:
        """Where streamlines may run. FA falls at crossings, so CSD uses the tissue maps too."""
        fa = self.maps("fa")["fa"]
        white = fa.data > self.settings.minimum_fa
        if self.csd:
            white = (
                self._tissue("WM", fa)
                | (white & ~self._tissue("CSF", fa))
                | (fa.data > _SURELY_WHITE_FA)
            )
        return fa.like(white & (fa.data > 0))

    def deterministic(self) -> Tracking:
        """FACTID on the CSD peaks, or on e1."""
        peaks = read_image(self.csd["csd_peaks"] if self.csd else self.tensor["tensor_e1"])
        return factid.deterministic(peaks, self.white_matter(), self.settings)

    def probabilistic(self, seed_region: Mask | None = None) -> Tracking:
        """On the FOD, or FACTID on perturbed tensors."""
        if self.csd:
            white = self.white_matter()
            settings = replace(
                self.settings, iterations=max(1, self.settings.iterations // _FOD_SHARE)
            )
            fod, fluid = read_image(self.csd["csd_wm"]), self._tissue("CSF", white)
            return fod_probabilistic(
                fod, white, settings, fluid=fluid, seed_region=seed_region, seed=self.seed
            )
        maps = self.maps("fa", "e1", "e2", "uncertainty")
        return factid.probabilistic(
            maps, maps["uncertainty"], self.settings, seed_region=seed_region, seed=self.seed
        )

    def targets(self, labels: Image, count: int) -> Targets:
        """Regions on the diffusion grid, grown by 4 mm or up to the white matter's edge."""
        steps = max(1, int(np.rint(GROWTH_MM / labels.grid.spacing.mean())))
        within, white = read_mask(self.dwi["mask"]).data, self.white_matter().data
        return Targets(inflate(labels, steps, within=within, white_matter=white), count)

    def describe_probabilistic(self) -> str:
        """For the methods text."""
        seeds = f"{self.settings.seeds_per_voxel} random seeds a voxel"
        if self.csd:
            rounds = max(1, self.settings.iterations // _FOD_SHARE)
            return (
                f"probabilistic tracking on the fibre orientation density ({rounds} rounds of "
                f"{seeds})"
            )
        return f"probabilistic FACTID ({self.settings.iterations} iterations of {seeds})"
