"""ROI optimisation on real tractograms: the figures of docs/validation/roi-optimization.md."""

import pytest

from fcsc_bids.pipeline.engine.results import Results
from fcsc_bids.pipeline.group.roi_tracts import DerivedSubject
from tests.support.roi_trials import (
    cortical_places,
    displaced,
    mean_mm,
    optimized,
    random_halves,
    unrelated,
)

pytestmark = [pytest.mark.slow, pytest.mark.long]
PLACES = 32


@pytest.fixture(scope="module")
def scans(processed):
    """Each diffusion series of some datasets, after the participant level."""

    def load(*names):
        found = []
        for name in names:
            out, _ = processed(name)
            for subject in sorted(out.glob("sub-*/")):
                made = DerivedSubject.each_in(Results(out, subject.name))
                found += [each.load(0).surface_tracts for each in made]
        return found

    return load


@pytest.mark.parametrize("name", ["philips-3mod", "dwi-trio40"])
def test_one_tractogram_as_six_subjects(scans, name, random, record_property):
    subjects = random_halves(scans(name)[0], 6, random)
    places = cortical_places(subjects[0], PLACES, random)
    off = optimized(subjects, displaced(subjects, places, random))
    right, null = (optimized(subjects, s) for s in (places, unrelated(subjects, PLACES, random)))
    errors = [mean_mm(found.positions, places) for found in (off, right)]
    shares = [found.summary["supported"].mean() for found in (off, right, null)]
    record_property("figures", errors + shares)
    assert errors[0] <= 3.5
    assert errors[1] <= 2.5
    assert min(shares[:2]) >= 0.7
    assert shares[2] <= 0.1


@pytest.mark.parametrize(
    ("names", "limit"), [(["dwi-oblique"], 4.0), (["dwi-oblique", "dwi-trio40"], 5.0)]
)
def test_scans_of_one_head_as_subjects(scans, names, limit, random, record_property):
    subjects = scans(*names)
    places = cortical_places(subjects[0], PLACES, random)
    starts = displaced(subjects, places, random)
    before, after = (mean_mm(p, places) for p in (starts, optimized(subjects, starts).positions))
    record_property("mm", (before, after))
    assert after <= min(before, limit)


def test_six_people_are_not_supported_at_unrelated_places(scans, random, record_property):
    people = scans("philips-3mod", "dwi-trio40", "dwi-4people")
    same = optimized(people, cortical_places(people[0], PLACES, random))
    null = optimized(people, unrelated(people, PLACES, random))
    energies = ["split_half_energy_before", "split_half_energy_after"]
    for name, table in (("same", same.summary), ("null", same.null_energies)):
        record_property(name, table[energies].mean())
    record_property("supported", [found.summary["supported"].mean() for found in (same, null)])
    assert null.summary["supported"].mean() <= 0.1
