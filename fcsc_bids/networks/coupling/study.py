"""The coupling method: every scan of a study, with its nulls and baselines, and the mean."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from fcsc_bids.arrays import Matrix
from fcsc_bids.errors import TooLittleDataError
from fcsc_bids.findings import note
from fcsc_bids.networks.coupling.analysis import NULLS, Coupling, MeanCoupling, measure_coupling
from fcsc_bids.networks.coupling.layout import Layout
from fcsc_bids.networks.coupling.profiles import ScanFc, note_unreliable
from fcsc_bids.networks.coupling.swaps import Panel, Swaps, individuality
from fcsc_bids.threads import chunks, thread_map

LEVELS = ("regions", "networks", "overall")
Tables: TypeAlias = dict[str, pd.DataFrame]  # one for each of `LEVELS`
Sessions: TypeAlias = dict[str, tuple[ScanFc, Matrix]]  # FC and SC; the pooled ones under ""
_Measured: TypeAlias = tuple[Coupling, Swaps | None] | TooLittleDataError
_SUBJECTS_AT_ONCE = 16  # each holds all of its nulls until it is added to the mean


@dataclass(frozen=True, eq=False)
class StudyCoupling:
    """The result of `couple_study`. A scan with too little data is absent."""

    scans: dict[tuple[str, str], Tables]  # by person and session
    mean: Tables  # over the people's pooled scans
    individuality: dict[str, float]


def _tables(coupling: Coupling, networks: Sequence[str]) -> Tables:
    found = coupling.by_region(), coupling.by_network(networks), coupling.overall()
    return dict(zip(LEVELS, found, strict=True))


def _same_data(first: tuple[ScanFc, Matrix], second: tuple[ScanFc, Matrix]) -> bool:
    return np.array_equal([first[0].whole, first[1]], [second[0].whole, second[1]], equal_nan=True)


def couple_study(
    people: Sequence[str],
    read: Callable[[int], Sessions],
    layout: Layout | None,
    networks: Sequence[str],
    *,
    own_tracts: bool,
    nulls: int = NULLS.default,
    seed: int = 0,
    threads: int = 1,
) -> StudyCoupling:
    """Measure coupling in each session of each person, whose data `read` gives by their number.

    `networks` names each region's, or is empty. If everyone has their `own_tracts`, other people's
    serve as a baseline.
    """
    if layout is None:
        done = "The nulls keep neither distance nor symmetry, and there is no distance baseline."
        note("warning" if nulls else "info", "The regions have no x, y and z.", done)
    elif nulls:
        layout.note_if_one_sided()
    panel = Panel(len(people), lambda person: read(person)[""]) if own_tracts else None
    inner = threads if len(people) == 1 else 1

    def measure(person: int) -> dict[str, _Measured]:
        found: dict[str, _Measured] = {}
        for session, (fc, sc) in sorted((sessions := read(person)).items()):
            if session and _same_data((fc, sc), sessions[""]):
                found[session] = found[""]
                continue
            try:
                coupling = measure_coupling(fc, sc, layout, nulls=nulls, seed=seed, threads=inner)
            except TooLittleDataError as error:
                found[session] = error
            else:
                swaps = panel.swap(person, fc, sc) if panel else None
                found[session] = coupling.with_untested(swaps.columns() if swaps else {}), swaps
        return found

    mean, scans, swapped, faults = MeanCoupling(), {}, [], {}
    for batch in chunks(len(people), _SUBJECTS_AT_ONCE):
        measured = thread_map(measure, range(len(people))[batch], threads)
        for person, sessions in zip(people[batch], measured, strict=True):
            for session, result in sessions.items():
                if isinstance(result, TooLittleDataError):
                    faults[f"{person} {session}".strip()] = result
                    continue
                scans[person, session] = _tables(result[0], networks)
                if not session:
                    mean.add(result[0])
                    swapped += [result[1]] if result[1] else []
    if len(people) == 1 and not scans:
        raise faults[people[0]]
    for name, fault in faults.items():
        note("warning", f"{name} {fault.fault}. {fault.remedy}", "It has no coupling.")
    note_unreliable(
        {" ".join(s).strip(): t["overall"]["fc_reliability"][0] for s, t in scans.items()}
    )
    if not (pooled := [tables["overall"] for (_, session), tables in scans.items() if not session]):
        raise TooLittleDataError(
            "has no subject with enough FC and SC for coupling",
            "It needs regional series and streamlines of the same people, in ten regions or more.",
        )
    individual = individuality(pd.concat(pooled, ignore_index=True), swapped) if panel else {}
    return StudyCoupling(scans, _tables(mean.result(), networks), individual)
