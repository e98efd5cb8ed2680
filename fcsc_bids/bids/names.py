"""The name of every derivative. Steps ask for a file by its role."""

from fcsc_bids.bids.sources import Entities
from fcsc_bids.resources.templates import TEMPLATE, TISSUES

_ORDER = [
    "sub",
    "tpl",
    "ses",
    "task",
    "acq",
    "ce",
    "rec",
    "dir",
    "run",
    "echo",
    "part",
    "chunk",
    "from",
    "to",
    "mode",
    "space",
    "atlas",
    "seg",
    "model",
    "param",
    "contrast",
    "stat",
    "res",
    "label",
    "track",
    "desc",
]
_STRUCTURAL = ("count", "voxels", "length", "fa", "md", "rd", "ad")
_WITH_SD = (*_STRUCTURAL, *(f"{name}_sd" for name in _STRUCTURAL[2:]))

# Role -> entities, suffix and extension. `{space}` is the space of the step's images, if any.
_ROLES = {
    "t1w": "desc-preproc_T1w.nii.gz",
    "anat_mask": "desc-brain_mask.nii.gz",
    "tissues": "desc-tissues_dseg.nii.gz",
    "tissues_table": "desc-tissues_dseg.tsv",
    **{f"tissue_{name}": f"label-{name}_probseg.nii.gz" for name in TISSUES},
    "to_template": f"from-{{reference}}_to-{TEMPLATE}_mode-image_xfm.nii.gz",
    "from_template": f"from-{TEMPLATE}_to-{{reference}}_mode-image_xfm.nii.gz",
    "surface": "space-{space}_desc-white_surface.surf.gii",
    "epi_anatomy": "desc-anatomy_{reference}.nii.gz",
    "epi_anatomy_mask": "desc-anatomy_mask.nii.gz",
    "labels": "space-{space}_dseg.nii.gz",
    "labels_table": "space-{space}_dseg.tsv",
    "mask": "space-{space}_desc-brain_mask.nii.gz",
    "reference": "space-{space}_{reference}.nii.gz",
    "unaligned": "space-{space}_desc-unaligned_{reference}.nii.gz",
    "distorted": "space-{space}_desc-distorted_{reference}.nii.gz",
    "coregistration": "from-{reference}_to-T1w_mode-image_desc-coreg_xfm.txt",
    "confounds": "desc-confounds_timeseries.tsv",
    "bold": "space-{space}_desc-preproc_bold.nii.gz",
    "denoised": "space-{space}_desc-denoised_bold.nii.gz",
    "events": "desc-preproc_events.tsv",
    "series": "stat-mean_timeseries.tsv",
    "bold_coverage": "stat-coverage_bold.tsv",
    "regional_reho": "stat-reho_bold.tsv",
    "pearson": "stat-pearsoncorrelation_relmat.tsv",
    "fisherz": "stat-fisherz_relmat.tsv",
    "partial": "stat-partialcorrelation_relmat.tsv",
    "lagged": "stat-laggedcorrelation_relmat.tsv",
    **{
        name: f"space-{{space}}_stat-{name}_boldmap.nii.gz"
        for name in ("alff", "falff", "rsfa", "frsfa", "reho", "chisquare", "z")
    },
    "components": "space-{space}_stat-z_desc-ica_boldmap.nii.gz",
    "component_series": "desc-ica_timeseries.tsv",
    "matches": "desc-ica_matches.tsv",
    "dwi": "space-{space}_desc-preproc_dwi.nii.gz",
    "bval": "space-{space}_desc-preproc_dwi.bval",
    "bvec": "space-{space}_desc-preproc_dwi.bvec",
    **{
        f"tensor_{name}": f"space-{{space}}_model-tensor_param-{name}_dwimap.nii.gz"
        for name in ("fa", "md", "rd", "ad", "e1", "e2", "uncertainty", "bias")
    },
    **{
        f"csd_{name}": f"space-{{space}}_model-csd_param-{name}_dwimap.nii.gz"
        for name in ("wm", "gm", "csf", "peaks")
    },
    **{f"tractogram_{end}": f"space-{{space}}_tractogram.{end}" for end in ("trx", "tck", "trk")},
    **{
        f"template_tractogram_{end}": f"space-{TEMPLATE}_tractogram.{end}"
        for end in ("trx", "tck", "trk")
    },
    "dwi_coverage": "stat-coverage_dwi.tsv",
    "probability": "stat-probability_relmat.tsv",
    **{name: f"stat-{name.replace('_', '')}_relmat.tsv" for name in _WITH_SD},
    "targets": "space-{space}_desc-targets_dseg.nii.gz",
    "pair_voxels": "space-{space}_param-pairs_dwimap.nii.gz",
    "pair_masks": "space-{space}_param-pairmasks_dwimap.nii.gz",
    "pairs": "stat-pairs_dwi.tsv",
    "atlas": "dseg.nii.gz",
    "atlas_table": "dseg.tsv",
}

BIDSIGNORE = (
    "*.html",
    "figures",
    "log",
    "group",
    "*_xfm.*",
    "*_boldref.*",
    "*_dwiref.*",
    "*_timeseries.*",
    "*_relmat.*",
    "*_boldmap.*",
    "*_dwimap.*",
    "*_tractogram.*",
    "*_surface.*",
    "*_matches.*",
    "*_desc-preproc_events.*",
    "*_stat-coverage_*",
    "*_stat-reho_bold.*",
    "*_stat-pairs_dwi.*",
    "*_dwi.bval",
    "*_dwi.bvec",
)


def stem(entities: Entities) -> str:
    """The entities in BIDS order; one that BIDS does not list comes after `task`."""
    ordered = sorted(entities, key=lambda key: _ORDER.index(key) if key in _ORDER else 3.5)
    return "_".join(f"{key}-{entities[key]}" for key in ordered if entities[key])


def derivative_path(role: str, datatype: str, entities: Entities) -> str:
    """From the derivatives' root. `entities` has `space` where images are in the T1w's."""
    reference = {"func": "boldref", "dwi": "dwiref"}.get(datatype, "T1w")
    filled = _ROLES[role].format(space=entities.get("space", ""), reference=reference)
    *pairs, ending = filled.split("_")
    own = {key: value for key, value in entities.items() if key != "space"}
    own |= {pair.partition("-")[0]: pair.partition("-")[2] for pair in pairs}
    folders = [f"{key}-{own[key]}" for key in ("sub", "tpl", "ses") if key in own]
    return "/".join([*folders, datatype, f"{stem(own)}_{ending}"])


def template_atlas_path(role: str, atlas: str) -> str:
    """An atlas in template space: one that the participant level used, or the group's own."""
    return derivative_path(role, "anat", {"tpl": TEMPLATE, "atlas": atlas})


def sidecar_path(path: str) -> str:
    """The JSON beside a derivative."""
    folder, _, name = path.rpartition("/")
    return f"{folder}/{name.partition('.')[0]}.json"
