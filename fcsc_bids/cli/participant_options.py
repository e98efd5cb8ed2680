"""The flags that set how each subject is processed."""

from fcsc_bids.cli.arguments import (
    Options,
    add_b0_threshold,
    add_tracking_options,
    number,
    path,
)
from fcsc_bids.formats.tractograms import FORMATS
from fcsc_bids.functional.denoising import STRATEGIES
from fcsc_bids.pipeline.participant.settings import ParticipantSettings

_GIVEN = ParticipantSettings()


def _add_preprocessing(options: Options) -> None:
    steps = ("fieldmaps", "syn-sdc", "slicetiming", "sbref", "motion", "dropouts")
    options.add(
        "--ignore",
        nargs="+",
        action="extend",
        default=[],
        choices=steps,
        help=(
            "corrections to leave out; fieldmaps turns off all distortion correction, and "
            "syn-sdc only the kind without a field map"
        ),
    )
    options.flag(
        "--use-syn-sdc", help="with --ignore fieldmaps, still correct distortion from the T1w"
    )
    options.add(
        "--dummy-scans",
        type=number(0, whole=True),
        metavar="N",
        help="non-steady BOLD volumes; by default they are detected",
    )
    add_b0_threshold(options)
    options.add(
        "--denoise-method",
        choices=("mppca", "none"),
        default="mppca",
        help="denoising of diffusion data",
    )
    options.add(
        "--unringing-method",
        choices=("none", "gibbs"),
        default="none",
        help="removal of Gibbs ringing from diffusion data",
    )
    options.add(
        "--merge-dwi",
        choices=("runs", "session", "none"),
        default=_GIVEN.merging,
        help="merge series that differ in run or dir, all of a session, or none",
    )
    options.flag(
        "--fix-gradients",
        help="apply the flip or swap of the gradient table that the data clearly favour",
    )


def _add_function(options: Options) -> None:
    denoising = _GIVEN.denoising
    options.add(
        "--denoise-strategy",
        "--nuisance-regressors",
        choices=tuple(STRATEGIES),
        default=denoising.strategy,
        help="which nuisance signals are removed",
    )
    options.add(
        "--fd-thresh",
        type=number(0),
        default=denoising.fd_threshold_mm,
        metavar="MM",
        help="censor volumes with more framewise displacement; 0 keeps all",
    )
    options.add(
        "--lower-bpf",
        "--high-pass",
        type=number(0, 10),
        default=denoising.high_pass_hz,
        metavar="HZ",
        help="remove slower changes; 0 keeps them",
    )
    options.add(
        "--upper-bpf",
        "--low-pass",
        type=number(0, 10),
        default=denoising.low_pass_hz,
        metavar="HZ",
        help="remove faster changes; 0 keeps them",
    )
    options.add(
        "--alff-band",
        nargs=2,
        type=number(0, 10),
        default=_GIVEN.maps.band_hz,
        metavar="HZ",
        help="band of ALFF, fALFF, RSFA and fRSFA",
    )
    options.add(
        "--smoothing",
        type=number(0, 30),
        default=0.0,
        metavar="MM",
        help=(
            "FWHM for the ALFF family and the denoised series, which is then written; regional "
            "series are never smoothed"
        ),
    )
    options.flag("--write-denoised", help="also write the denoised series")
    options.add(
        "--network-source",
        choices=("ica", "contrast", "none"),
        default="ica",
        help="where each subject's own networks come from",
    )
    options.add(
        "--ica-components",
        type=number(2, 200, whole=True),
        default=_GIVEN.components,
        metavar="N",
        help="independent components",
    )
    options.add(
        "--reference-networks",
        type=path,
        metavar="IMAGE",
        help="maps or labels in template space to match components to, in place of Yeo-7",
    )
    options.add(
        "--roi-threshold",
        type=number(0),
        default=_GIVEN.networks.z_threshold,
        metavar="Z",
        help="threshold that turns a subject's own map into ROIs",
    )
    options.add(
        "--contrast",
        metavar="EXPR",
        help=(
            "task contrast, such as 'faces - houses', or 'all' against baseline; its peaks start "
            "the ROI optimisation"
        ),
    )


def _add_structure(options: Options) -> None:
    options.add(
        "--diffusion-model",
        choices=("auto", "tensor", "csd"),
        default="auto",
        help="auto takes CSD with 28 directions or more",
    )
    options.add(
        "--jackknife",
        type=number(2, 10_000, whole=True),
        default=_GIVEN.resamples,
        metavar="N",
        help="resamples for the tensor's uncertainty",
    )
    add_tracking_options(options)
    options.add("--tract-format", choices=FORMATS, default="trx", help="format of the tractogram")
    options.flag("--template-tracts", help="also write the tractogram in template space")


def add_participant_options(options: Options) -> None:
    """Three sections of the help."""
    _add_preprocessing(options.group("Preprocessing"))
    _add_function(options.group("Function"))
    _add_structure(options.group("Structure"))
