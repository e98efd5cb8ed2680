"""A tool's account of its last run in a folder, which says what there is its own to replace."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from fcsc_bids import __version__
from fcsc_bids.bids.description import NAME
from fcsc_bids.bids.ownership import UNVERIFIED, OutputTree, staged_files, superseded_path
from fcsc_bids.bids.records import FORMAT_VERSION, check_format_version, digest_of
from fcsc_bids.bids.stamps import Stamp
from fcsc_bids.errors import ExitCode, UserError
from fcsc_bids.formats.text import plain, read_json, write_json
from fcsc_bids.pipeline.engine import progress

_DESIGN = (
    "design",
    "test",
    "compare_sessions",
    "exclude",
    "measures",
    "family",
    "no_motion_covariate",
    "nbs_threshold",
    "min_time",
    "unweighted",
)


class Account:
    """The file `name` in the folder `output`. `earlier` and `kept` are made beside it."""

    def __init__(self, output: Path, name: str) -> None:
        self._output, self._name, self._beside = output, name, Path(name).parent
        self._last: dict[str, Any] = {}
        with suppress(UserError):  # a file of that name may be the user's
            if str((content := read_json(output / name)).get("Software")).startswith(NAME):
                self._last = content
        check_format_version(output / name, self._last)

    def check_free(self, settings: Mapping[str, Any]) -> None:
        """Refuse a folder that holds the tests of another design than that of these `settings`."""
        last = self._last.get("Settings", {})
        answered = any((self._output / name).exists() for name in self._written())
        for key in (key for key in _DESIGN if answered and "design" in last and key in last):
            if str(last[key]).replace(" ", "") != str(plain(settings.get(key))).replace(" ", ""):
                raise UserError(
                    self._output,
                    f"holds the results of another design (--{key.replace('_', '-')} {last[key]})",
                    "Give each design an output folder of its own, or delete this one.",
                    ExitCode.CANNOT_CREATE,
                )

    def _written(self) -> dict[str, Stamp]:
        hashes = self._last.get("SHA256", {})
        return {
            name: Stamp(0, 0, hashes[name]) if name in hashes else UNVERIFIED
            for name in self._last.get("Files", [])
        }

    def publish(self, staging: Path, about: Mapping[str, Any], read: Collection[Path]) -> None:
        """Move the files of `staging` into the folder, and write `about` them last.

        The last run's files go to `earlier`, unless they are the same or were `read` by this one.
        """
        output, new, old = self._output, staged_files(staging), self._written()
        if clash := next((name for name in new if (output / name).resolve() in read), None):
            remedy = "Choose another output folder."
            raise UserError(output / clash, "is an input, and would be written over", remedy)
        tree = OutputTree(output, (self._beside / "kept").as_posix())
        hashes = {name: stamp.sha256 for name, stamp in new.items()}
        if self._last and self._last.get("SHA256") != hashes:
            label = f"{Path(self._name).stem}_{digest_of(self._last)[:10]}"
            folder = output / self._beside / "earlier" / label
            unread = {n: stamp for n, stamp in old.items() if (output / n).resolve() not in read}
            tree.withdraw({self._name: UNVERIFIED} | unread, partial(superseded_path, folder))
            progress.log.info("The earlier results were moved to %s.", folder)
        elif not self._last and (output / self._name).exists():
            tree.keep([self._name])
        tree.install(new, staging.joinpath)
        made = {"FormatVersion": FORMAT_VERSION, "Software": f"{NAME} {__version__}"}
        write_json(output / self._name, made | dict(about) | {"Files": [*new], "SHA256": hashes})
