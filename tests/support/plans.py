"""Small layouts, and what the plan makes of them."""

import json
from dataclasses import replace

import numpy as np

from fcsc_bids.cli.app_parser import build_parser
from fcsc_bids.cli.idle_options import WatchedOptions
from fcsc_bids.cli.input_options import participant_settings
from fcsc_bids.pipeline.participant.checks import UNACCOUNTED, plan_subject
from fcsc_bids.pipeline.participant.settings import ParticipantSettings
from tests.support.datasets import add
from tests.support.phantoms import save

DOWN = {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.03}
UP = {"PhaseEncodingDirection": "j", "TotalReadoutTime": 0.03}
ECHOES = {"EchoTime1": 0.005, "EchoTime2": 0.00746}
_FOLDERS = {"T1w": "anat", "UNIT1": "anat", "T2w": "anat", "bold": "func", "sbref": "func"}


def place(name, folder=None):
    """The path of sub-01's image `name`, such as "ses-1_task-a_bold"."""
    suffix = name.rpartition("_")[2]
    folder = folder or _FOLDERS.get(suffix, "dwi" if suffix == "dwi" else "fmap")
    session = f"{name.partition('_')[0]}/" if name.startswith("ses-") else ""
    return f"sub-01/{session}{folder}/sub-01_{name}.nii.gz"


def put(root, name, folder=None, **sidecar):
    return add(root, place(name, folder), **sidecar)


def put_phasediff(root, prefix="", **sidecar):
    put(root, f"{prefix}magnitude1")
    return put(root, f"{prefix}phasediff", **(ECHOES | sidecar))


def put_series(root, name, bvalues, *, tables=True, **sidecar):
    """A diffusion series with these b-values."""
    path = save(root / place(name), np.ones((4, 5, 6, len(bvalues))), **sidecar)
    if tables:
        stem = path.name.partition(".")[0]
        vectors = np.random.default_rng(1).normal(size=(3, len(bvalues)))
        vectors *= (np.array(bvalues) > 50) / np.linalg.norm(vectors, axis=0)
        np.savetxt(path.with_name(f"{stem}.bval"), [bvalues], fmt="%g")
        np.savetxt(path.with_name(f"{stem}.bvec"), vectors, fmt="%.6f")
    return path


def put_json(path, **content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(content))


def short(sources):
    return [source.stem.removeprefix("sub-01_") for source in sources]


def _settings_from(root, flags):
    parser = build_parser()
    parsed = parser.parse_args([str(root), "out", "participant", *flags.split()])
    given = WatchedOptions(parser, parsed).given_flags
    return replace(participant_settings(parsed), given_flags=given)


class Planned:
    """A subject's plan. Making one asserts that every image on disk is accounted for, once."""

    def __init__(self, root, label="01", flags="", **settings):
        chosen = _settings_from(root, flags) if flags else ParticipantSettings(**settings)
        self.checked = plan_subject(root, label, chosen)
        self.plan, files = self.checked.plan, self.checked.files
        on_disk = [p.relative_to(root).as_posix() for p in root.glob(f"sub-{label}/**/[!.]*.nii*")]
        assert sorted(f.file for f in files if f.file in on_disk) == sorted(on_disk)
        assert not [f.file for f in files if not f.account or f.account == UNACCOUNTED]
        self.code = self.plan.exit_code

    def said(self, severity="warning"):
        findings = self.checked.all_findings
        return "\n".join(str(finding) for finding in findings if finding.severity == severity)

    def reason(self, name):
        (file,) = [f for f in self.checked.files if f.file.endswith(f"sub-01_{name}.nii.gz")]
        assert not file.used
        return file.account

    def maps(self):
        """For each raw series, the names of its field map's images."""
        return {
            short([source])[0]: short(field_map.sources) if field_map else None
            for run in (*self.plan.bold, *self.plan.dwi)
            for source, field_map in zip(run.scan.sources, run.field_maps, strict=False)
        }

    def dwi(self):
        return [short(run.scan.sources) for run in self.plan.dwi]
