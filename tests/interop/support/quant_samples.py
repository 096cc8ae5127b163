"""Matrices on which two encoders that are nearly alike give different bytes."""

import torch

TYPES = [torch.bfloat16, torch.float16, torch.float32]
SHAPE = 256, 256
CALIBRATION_IDS = list(range(64))


def noise(shape, seed):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def pick(values, shape, seed):
    generator = torch.Generator().manual_seed(seed)
    return torch.cat([values, -values])[torch.randint(2 * len(values), shape, generator=generator)]


def with_midpoints(grid):
    return torch.cat([grid, (grid[1:] + grid[:-1]) / 2])


def ties(grid, amax, shape):
    """Every run of 16 holds `amax`, which makes the scale a power of two and leaves the midpoints exact."""
    values = pick(with_midpoints(grid), shape, 1)
    values[:, ::16] = pick(torch.tensor([amax]), values[:, ::16].shape, 2)
    return values / 64


def zeros(shape):
    """Both signs of zero, alone and as whole groups, rows and blocks, and values that round to zero."""
    values = noise(shape, 3) * pick(torch.tensor([0, 1e-7, 1]), shape, 4)
    values[:128, :128] *= 0
    values[-2:] *= 0
    return values


def powers_of_two(low, high, rows):
    return torch.linspace(low, high, rows).round().double().exp2()[:, None]


def beside_powers(dtype, shape):
    """Amaxes at and a few steps beyond 6 times a power of two, where MXFP4's exponent changes."""
    values = (6 * powers_of_two(-14, 12, shape[0])).to(dtype).expand(shape)
    integers = torch.int32 if dtype == torch.float32 else torch.int16
    return (values.contiguous().view(integers) + (torch.arange(shape[1]) // 32).to(integers)).view(dtype)


def samples(dtype, shape=SHAPE):
    limits = torch.finfo(dtype)
    e4m3 = torch.arange(127, dtype=torch.uint8).view(torch.float8_e4m3fn).float()
    least, most = (-24, 13) if dtype == torch.float16 else (-133, 125)
    matrices = {
        "random": noise(shape, 0) * 0.02,
        "outliers": noise(shape, 5) * (3 * noise(shape, 6)).exp() * 1e-3,
        "e4m3_ties": ties(e4m3, 448.0, shape),
        "e2m1_ties": ties(torch.tensor([0, 0.5, 1, 1.5, 2, 3, 4, 6]), 6.0, shape),
        "int8_ties": ties(torch.arange(128.0), 127.5, shape),
        "int4_ties": ties(torch.arange(8.0), 7.5, shape),
        "int4_ties_to_7": ties(torch.arange(8.0), 7.0, shape),
        "zeros": zeros(shape),
        "every_size": noise(shape, 7).clamp(-3, 3) * powers_of_two(least, most, shape[0]),
        "largest": pick(torch.tensor([limits.max, limits.max / 3, 1, limits.tiny]), shape, 8),
        "small": noise(shape, 9) * (1e-6 if dtype == torch.float16 else 1e-30),
        "beside_powers": beside_powers(dtype, shape),
    }
    return {name: matrix.to(dtype) for name, matrix in matrices.items()}
