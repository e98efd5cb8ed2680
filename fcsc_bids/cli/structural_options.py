"""The flags that set the local models and tractography."""

from argparse import ArgumentTypeError, Namespace

from fcsc_bids.features.arguments import Options, add_tracking_options, number, tracking_settings
from fcsc_bids.features.factid.tractogram_step import TractogramSettings
from fcsc_bids.features.weighted.tractogram_step import WeightingSettings
from fcsc_bids.formats.streamline_batches import FORMATS
from fcsc_bids.pipeline.participant.diffusion_branch import StructuralSettings
from fcsc_bids.tracking.weighted import FEWEST_STREAMLINES, MOST_STREAMLINES


def _streamlines(text: str) -> int:
    count: int = number(0, MOST_STREAMLINES, whole=True)(text)
    if 0 < count < FEWEST_STREAMLINES:
        raise ArgumentTypeError(f"'{text}' is too few: give {FEWEST_STREAMLINES} or more, or 0")
    return count


_streamlines.__name__ = "integer"


def add_structural_options(options: Options) -> None:
    """A section of the help."""
    options.add(
        "--diffusion-model",
        choices=("auto", "tensor", "csd"),
        default="auto",
        help="auto takes CSD with 28 directions or more, and for the weighted connectome with 15",
    )
    options.add(
        "--jackknife",
        type=number(2, 10_000, whole=True),
        default=StructuralSettings.resamples,
        metavar="N",
        help="resamples for the tensor's uncertainty",
    )
    add_tracking_options(options)
    options.add("--tract-format", choices=FORMATS, default="trx", help="format of the tractogram")
    options.flag("--template-tracts", help="also write the tractogram in template space")
    options.add(
        "--streamlines",
        type=_streamlines,
        default=WeightingSettings.streamlines,
        metavar="N",
        help="probabilistic streamlines for the weighted connectome; 0 leaves it out",
    )
    options.flag(
        "--weighted-tracts",
        help="also write those streamlines, about 300 MB a million, with their weights beside them",
    )


def structural_settings(a: Namespace) -> StructuralSettings:
    """From `add_structural_options`."""
    return StructuralSettings(
        model=a.diffusion_model,
        resamples=a.jackknife,
        tracking=tracking_settings(a),
        tractogram=TractogramSettings(a.tract_format, a.template_tracts),
        weighting=WeightingSettings(
            a.streamlines,
            from_tensor=a.diffusion_model == "tensor",
            format=a.tract_format if a.weighted_tracts else None,
        ),
    )
