"""Simulated BOLD runs: planted networks, and a task that activates each person's own ROIs."""

import numpy as np
import pandas as pd
import scipy
from scipy import ndimage

from fcsc_bids.arrays import Array
from fcsc_bids.geometry.image import Image
from fcsc_bids.geometry.resampling import sample
from fcsc_bids.simulation.person import Person
from fcsc_bids.simulation.plan import CohortPlan
from fcsc_bids.simulation.scanner import (
    Scan,
    blurred_for,
    epi_grid,
    head_motion,
    magnitude,
    shading,
)

REPETITION_TIME = 2.0
SPACING = 3.5
_TICK = 0.1  # seconds
_NON_STEADY = (1.25, 1.08)


def slice_times(slices: int) -> Array:
    """Interleaved: even slices, then odd."""
    order = np.r_[0:slices:2, 1:slices:2]
    return np.round(np.argsort(order) * REPETITION_TIME / slices, 4)


def task_events(volumes: int) -> pd.DataFrame:
    """16-second blocks of the task, with 16 seconds of rest between them."""
    onsets = np.arange(12.0, volumes * REPETITION_TIME - 20, 32.0)
    return pd.DataFrame({"onset": onsets, "duration": 16.0, "trial_type": "task"})


def _haemodynamic(neural: Array) -> Array:
    seconds = np.arange(0, 30, _TICK)
    response = scipy.stats.gamma.pdf(seconds, 6) - scipy.stats.gamma.pdf(seconds, 16) / 6
    return scipy.signal.fftconvolve(neural, (response / response.sum())[None], axes=1)[
        :, : neural.shape[1]
    ]


def _fluctuations(count: int, ticks: int, random: np.random.Generator) -> Array:
    slow = ndimage.gaussian_filter1d(random.standard_normal((count, ticks)), 1.6 / _TICK, axis=1)
    return slow / slow.std(axis=1, keepdims=True)


def _regional_signals(plan: CohortPlan, ticks: int, random: np.random.Generator) -> Array:
    """(1 + regions, ticks) relative changes; row 0 is grey matter outside the atlas."""
    regions = len(plan.networks)
    shared = random.uniform(0.4, 0.65, (regions, 1))
    networks = _fluctuations(plan.networks.max(), ticks, random)[plan.networks - 1]
    own = np.sqrt(shared) * networks + np.sqrt(1 - shared) * _fluctuations(regions, ticks, random)
    return 0.005 * (np.vstack([np.zeros(ticks), own]) + 0.8 * _fluctuations(1, ticks, random))


def simulate_bold(
    plan: CohortPlan,
    person: Person,
    volumes: int,
    random: np.random.Generator,
    *,
    events: pd.DataFrame | None = None,
) -> Scan:
    """A run with interleaved slices, two bright first volumes, drift, pulsation and motion."""
    grid = epi_grid(person, SPACING, random)
    points, ticks = grid.points(), int((volumes + 1) * REPETITION_TIME / _TICK)
    fractions = person.fractions.data
    everywhere = person.fractions.grid.points()
    active = np.zeros(len(everywhere), dtype=np.float32)
    blocks = np.zeros((1, ticks))
    if events is not None:
        for roi in person.from_template(person.rois):
            active += np.exp(-((everywhere - roi) ** 2).sum(axis=1) / (2 * 3.5**2))
        for onset, duration in zip(events["onset"], events["duration"], strict=True):
            blocks[0, int(onset / _TICK) : int((onset + duration) / _TICK)] = 1
    base = fractions @ np.array([1150, 900, 720, 60, 300], dtype=np.float32)
    layers = [
        base,
        900 * fractions[..., 1],
        1150 * fractions[..., 0],
        base * active.reshape(base.shape),
    ]
    scene = blurred_for(person.fractions.like(np.stack(layers, axis=-1)), SPACING)
    regional, task = _regional_signals(plan, ticks, random), 0.05 * _haemodynamic(blocks)[0]
    pulsation = 0.008 * _fluctuations(1, ticks, random)[0]
    field = shading(grid, points, random)
    delays = np.tile(slice_times(grid.shape[2]), grid.shape[0] * grid.shape[1])
    gains = 1 + random.uniform(-0.01, 0.01) * np.linspace(-1, 1, volumes)
    gains[: len(_NON_STEADY)] *= _NON_STEADY
    moves = head_motion(person, volumes, random, jumps=max(1, volumes // 40))
    series = np.empty((*grid.shape, volumes), dtype=np.int16, order="F")
    for volume, move in enumerate(moves):
        back = np.linalg.inv(move)
        still, grey, fluid, roi = sample(scene, points, through=back).T
        now = np.rint((volume * REPETITION_TIME + delays) / _TICK).astype(int)
        region = sample(person.regions, points, order=0, through=back)
        values = still + grey * regional[region, now] + fluid * pulsation[now] + roi * task[now]
        series[..., volume] = magnitude(gains[volume] * field * values, 12.0, random).reshape(
            grid.shape
        )
    return Scan(Image(series, grid.affine), moves)
