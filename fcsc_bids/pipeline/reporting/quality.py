"""The group's quality tables, from the columns that the steps declare."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist, squareform

from fcsc_bids.bids.derivatives import published_atlas
from fcsc_bids.bids.records import GROUP, Record
from fcsc_bids.errors import UserError
from fcsc_bids.features.connectivity.step import FunctionalConnectivity
from fcsc_bids.findings import Check
from fcsc_bids.formats.tables import read_own_matrix, read_own_table
from fcsc_bids.networks.study_quality import LEAST_SUBJECTS, outliers, qc_fc
from fcsc_bids.pipeline.engine.declarations import OptionalOutput, Output, Quality, Result
from fcsc_bids.pipeline.engine.outputs import Outputs
from fcsc_bids.pipeline.engine.results import Results
from fcsc_bids.pipeline.engine.step import all_steps, step
from fcsc_bids.pipeline.group.cohort import CohortTables
from fcsc_bids.pipeline.group.currency import members_of
from fcsc_bids.pipeline.reporting.pages import state_of
from fcsc_bids.pipeline.reporting.subject import named_flags


class GroupQuality(Result):
    """A row for each subject; and, with enough subjects, a row for each edge."""

    table = Output("group/quality.tsv")
    qc_fc = OptionalOutput(
        "group/qc_fc.tsv",
        r={"Description": "Over subjects, of the edge's Pearson r with mean FD"},
        shuffled_r={"Description": "The same, with the subjects' FD shuffled"},
    )


def quality_columns() -> list[Quality]:
    """Every column that a subject's step declares."""
    steps = (step for step in all_steps() if step.datatype != GROUP)
    return [column for step in steps for column in step.result.declared(Quality).values()]


def quality_table(subjects: Sequence[Results], atlas: str) -> pd.DataFrame:
    """Each subject's worst values, its failed checks in `flags`, and odd columns in `outliers`."""
    columns, rows = quality_columns(), []
    for subject in subjects:
        measured: dict[Quality, list[float]] = {column: [] for column in columns}
        for result in (r for r in subject.all() if r.entities.get("atlas", atlas) == atlas):
            values = result.values()
            for name, column in result.declared(Quality).items():
                if (value := values[name]) is not None:
                    measured[column].append(
                        (value.value or 0) if isinstance(value, Check) else value
                    )
        failed = [f"{r.title} failed" for r in subject.current() if r.status == "failed"]
        row: dict[str, Any] = {
            "participant_id": subject.owner,
            "flags": "; ".join([*failed, *named_flags(subject)]),
        }
        for column, found in measured.items():
            row[column.column] = (min if column.low_is_bad else max)(found, default=np.nan)
        rows.append(row)
    table, names = pd.DataFrame(rows), np.array([column.column for column in columns])
    odd = [outliers(table[c.column].astype(float), low_is_bad=c.low_is_bad) for c in columns]
    return table.assign(outliers=[" ".join(names[row]) for row in np.transpose(odd)])


def _first_runs(subjects: Sequence[Results], cohort: CohortTables) -> list[FunctionalConnectivity]:
    """The connectivity of each subject's first BOLD run that the group used."""
    used, runs = set(map(tuple, read_own_table(cohort.used).to_numpy())), []
    for subject in subjects:
        matrices = subject.of(FunctionalConnectivity, atlas=cohort.atlas)
        runs += [r for r in matrices if (subject.owner, r.bold.record.name) in used][:1]
    return runs


@step("quality", datatype=GROUP, title="quality tables")
def group_quality(
    out: Outputs, cohort: CohortTables, columns: list[Quality], state: str
) -> GroupQuality:
    """`columns` and `state` stand for the subjects' records, which are read here."""
    subjects = [Results(out.root, owner) for owner in cohort.subjects]
    out.table(GroupQuality.table, quality_table(subjects, cohort.atlas).replace("", None))
    runs = _first_runs(subjects, cohort)
    motion = np.array([run.bold.mean_fd for run in runs])
    if len(runs) >= LEAST_SUBJECTS and np.ptp(motion) > 0:
        atlas = published_atlas(out.root, cohort.atlas)
        first, second = (np.take(atlas.names, rows) for rows in np.triu_indices(len(atlas), 1))
        edges = [
            squareform(read_own_matrix(r.pearson), checks=False).astype(np.float32) for r in runs
        ]
        pairs = {"region_a": first, "region_b": second, "distance_mm": pdist(atlas.centroids)}
        out.table(GroupQuality.qc_fc, pd.DataFrame(pairs).join(qc_fc(np.array(edges), motion)))
    return GroupQuality()


def require_current_quality(record: Record, group: Results) -> None:
    """Raise a `UserError` if `record` is the quality tables', and any subject's has changed."""
    if record.kind == group_quality.kind and (state := record.settings.get("state")):
        subjects = [Results(group.root, name) for name in members_of(group)]
        if state != state_of(subjects):
            remedy = "Run the group level again, with --reports-only if you like."
            raise UserError(group.root, "holds quality tables that are out of date", remedy)
