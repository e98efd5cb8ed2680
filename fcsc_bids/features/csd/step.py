"""The app's CSD step."""

from fcsc_bids.diffusion.fod import fit_fod
from fcsc_bids.diffusion.harmonics import find_peaks
from fcsc_bids.features.preprocessing.dwi_step import PreprocessedDwi
from fcsc_bids.features.tensor.step import VECTORS
from fcsc_bids.pipeline.engine.declarations import OptionalOutput, Output, Result
from fcsc_bids.pipeline.engine.outputs import Outputs
from fcsc_bids.pipeline.engine.step import step

HARMONICS = VECTORS | {"Type": "sh", "SphericalHarmonicBasis": "mrtrix3"}


class CsdMaps(Result):
    """The fibre orientation density (FOD); with several shells, grey matter and fluid too."""

    wm = Output("space-{space}_model-csd_param-wm_dwimap.nii.gz")
    peaks = Output("space-{space}_model-csd_param-peaks_dwimap.nii.gz", OrientationEncoding=VECTORS)
    gm = OptionalOutput("space-{space}_model-csd_param-gm_dwimap.nii.gz")
    csf = OptionalOutput("space-{space}_model-csd_param-csf_dwimap.nii.gz", extra=True)

    dwi: PreprocessedDwi


@step("csd", datatype="dwi", title="spherical deconvolution")
def csd_maps(out: Outputs, dwi: PreprocessedDwi) -> CsdMaps:
    """Write the FOD and its peaks; with several shells, the maps of grey matter and CSF too."""
    series, gradients, mask = dwi.read_series()
    directions = dwi.usable_directions(gradients)
    fit = fit_fod(series, gradients, mask, model="csd", directions=directions, threads=out.threads)
    method, cited = "constrained spherical deconvolution", "Tournier et al. 2007"
    if fit.tissues:
        method, cited = f"multi-tissue {method}", "Jeurissen et al. 2014"
    model = {"Description": method, "Responses": fit.responses}
    encoding = HARMONICS | {"SphericalHarmonicDegree": fit.degree}
    out.image(CsdMaps.wm, fit.fod, Model=model, OrientationEncoding=encoding)
    for name, image in {"peaks": find_peaks(fit.fod, threads=out.threads), **fit.tissues}.items():
        out.image(getattr(CsdMaps, name), image, Model=model)
    out.describe(f"Fibre orientations were found by {method} to degree {fit.degree} ({cited}).")
    return CsdMaps(dwi=dwi)
