"""The flags that set how each subject's own networks are found."""

from argparse import Namespace

from fcsc_bids.features.arguments import Options, number
from fcsc_bids.features.own_networks.steps import OwnNetworkSettings
from fcsc_bids.functional.cluster_size import CLUSTER_ALPHA
from fcsc_bids.functional.components import ICA_COMPONENTS
from fcsc_bids.networks.subject_networks import NetworkSettings


def add_own_network_options(options: Options) -> None:
    """Add the flags that say how each subject's own networks are found."""
    options.add(
        "--network-source",
        choices=("ica", "contrast", "none"),
        default="ica",
        help="where each subject's own networks come from",
    )
    options.setting(ICA_COMPONENTS, "--ica-components")
    options.file(
        "--reference-networks",
        "IMAGE",
        "maps or labels in template space to match components to, in place of Yeo-7; "
        "they also number the ROIs of a contrast",
    )
    options.add(
        "--roi-threshold",
        type=number(0),
        default=NetworkSettings.z_threshold,
        metavar="Z",
        help="threshold that turns a subject's own map into ROIs",
    )
    in_place = f"{CLUSTER_ALPHA.help}, in place of those over 1,000 mm3"
    options.setting(CLUSTER_ALPHA, "--roi-cluster-alpha", help=in_place)


def own_network_settings(a: Namespace) -> OwnNetworkSettings:
    """Read the flags that `add_own_network_options` adds."""
    if a.level == "minimal":
        return OwnNetworkSettings(source="none")
    return OwnNetworkSettings(
        source=a.network_source,
        components=a.ica_components,
        references=a.reference_networks,
        rois=NetworkSettings(
            a.roi_threshold,
            cluster_alpha=a.roi_cluster_alpha,
            seed=a.random_seed if a.roi_cluster_alpha else 0,
        ),
        minimum_fraction=a.min_fraction,
    )
