"""Marchenko-Pastur PCA denoising (Veraart et al. 2016; estimator of Cordero-Grande et al. 2019)."""

from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fcsc_bids.arrays import Array
from fcsc_bids.geometry.image import Image
from fcsc_bids.threads import chunks, thread_map


def _noise_level(eigenvalues: Array, samples: int) -> tuple[Array, Array]:
    """For (patches, m) rising eigenvalues: how many are noise, and the noise variance."""
    rank = eigenvalues.shape[1]
    values = np.maximum(eigenvalues, 0) / samples
    counts = np.arange(1, rank + 1)
    from_mean = np.cumsum(values, axis=1) / counts
    from_width = (values - values[:, :1]) / (4 * np.sqrt(counts / (samples - (rank - counts))))
    fits = from_width < from_mean
    noise = np.where(fits.any(axis=1), rank - fits[:, ::-1].argmax(axis=1), 0)
    return noise, from_mean[np.arange(len(noise)), np.maximum(noise - 1, 0)]


def _denoise_patches(patches: Array) -> tuple[Array, Array, Array]:
    """(patches, voxels, volumes) without their noise components; noise SD; components kept."""
    wide = patches.shape[1] < patches.shape[2]
    tall = (patches.transpose(0, 2, 1) if wide else patches).astype(float)
    eigenvalues, vectors = np.linalg.eigh(tall.transpose(0, 2, 1) @ tall)
    noise, variance = _noise_level(eigenvalues, tall.shape[1])
    vectors *= (np.arange(tall.shape[2]) >= noise[:, None])[:, None, :]
    clean = tall @ (vectors @ vectors.transpose(0, 2, 1))
    return clean.transpose(0, 2, 1) if wide else clean, np.sqrt(variance), tall.shape[2] - noise


def denoise(series: Image, mask: Image, *, threads: int = 1) -> tuple[Image, Image]:
    """The denoised series, and the noise SD. Voxels far from `mask` are left as they are.

    Patches are the smallest odd cubes with more voxels than there are volumes, and at least 5
    wide. They are placed at every second voxel, and each contributes to all of its voxels, the
    simpler ones most (Manjon et al. 2013): an eighth of the work of one patch for each voxel.
    """
    shape, volumes = series.grid.shape, series.data.shape[3]
    width = max(5, int(np.ceil(volumes ** (1 / 3))) | 1)
    window = tuple(min(width, size) for size in shape)
    data = np.ascontiguousarray(series.data)
    patches = sliding_window_view(data, window, axis=(0, 1, 2))
    stride = width // 2
    starts = [np.unique([*range(0, n, stride), n - 1]) for n in patches.shape[:3]]
    wanted = sliding_window_view(mask.data, window)[np.ix_(*starts)].any(axis=(3, 4, 5))
    corners = np.stack([along[i] for along, i in zip(starts, np.nonzero(wanted), strict=True)], 1)
    total = np.zeros(data.shape, dtype=np.float32)
    sigma, weight = np.zeros(shape, dtype=np.float32), np.zeros(shape, dtype=np.float32)
    offsets = np.array(list(product(*map(range, window))))

    def solve(part: slice) -> tuple[Array, Array, Array]:
        gathered = patches[tuple(corners[part].T)].reshape(-1, volumes, len(offsets))
        clean, noise, kept = _denoise_patches(gathered.transpose(0, 2, 1))
        trust = (1 / (1 + kept)).astype(np.float32)
        return (clean * trust[:, None, None]).astype(np.float32), noise * trust, trust

    parts = chunks(len(corners), max(8, 1_000_000 // (len(offsets) * volumes)))
    for group in chunks(len(parts), 8 * threads):
        results = thread_map(solve, parts[group], threads)
        for part, (clean, noise, trust) in zip(parts[group], results, strict=True):
            for n, (i, j, k) in enumerate(corners[part]):
                box = np.s_[i : i + window[0], j : j + window[1], k : k + window[2]]
                total[box] += clean[n].reshape(*window, volumes)
                sigma[box] += noise[n]
                weight[box] += trust[n]
    done = weight > 0
    total[done] /= weight[done, None]
    total[~done] = data[~done]
    sigma[done] /= weight[done]
    return series.like(np.asfortranarray(total)), series.like(sigma)
