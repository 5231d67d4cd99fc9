"""Counter-based random numbers: Philox4x32-10 (Salmon, Moraes, Dror and Shaw 2011).

A number is a pure function of (stream, step, purpose, position). There is no generator state,
so a key's output cannot depend on batches, threads or restarts. `purpose` tells apart the
draws made within one step.
"""

import hashlib
import math
from typing import Any

import numpy as np
from numpy import float32 as f32
from numpy import int32 as i32
from numpy import uint64 as u64

from driftline.numerics.elementary import HALF, ONE, Float, log32, sincos32
from driftline.numerics.jit import Array, inline_kernel, kernel

Word = Any  # 32 bits, held in a uint64

LOW = u64(0xFFFFFFFF)
WIDTH = u64(32)
MULTIPLIERS = (u64(0xD2511F53), u64(0xCD9E8D57))
KEY_INCREMENTS = (u64(0x9E3779B9), u64(0xBB67AE85))


def stream_of(key: str, seed: int) -> int:
    """The 64-bit Philox key for one key of a feed."""
    return int.from_bytes(hashlib.blake2b(f"{seed}:{key}".encode(), digest_size=8).digest(), "little")


@inline_kernel
def philox(c0: Word, c1: Word, c2: Word, c3: Word, key: Word) -> tuple[Word, Word, Word, Word]:
    """Four random words from a four-word counter and a 64-bit key."""
    k0, k1 = key & LOW, key >> WIDTH
    for _ in range(10):
        p0, p1 = MULTIPLIERS[0] * (c0 & LOW), MULTIPLIERS[1] * (c2 & LOW)
        c0, c1, c2, c3 = (p1 >> WIDTH) ^ c1 ^ k0, p1, (p0 >> WIDTH) ^ c3 ^ k1, p0
        k0, k1 = k0 + KEY_INCREMENTS[0], k1 + KEY_INCREMENTS[1]
    return c0 & LOW, c1 & LOW, c2 & LOW, c3 & LOW


@inline_kernel
def _words(stream: Word, step: int, purpose: int, position: int) -> tuple[Word, Word, Word, Word]:
    return philox(u64(position), u64(purpose), u64(step) & LOW, u64(step) >> WIDTH, u64(stream))


@kernel
def uniform(stream: Word, step: int, purpose: int, position: int = 0) -> float:
    """One draw from the open interval (0, 1)."""
    return (_words(stream, step, purpose, position)[0] + 0.5) / 2.0**32


@inline_kernel
def _box_muller(a: Word, b: Word) -> tuple[Float, Float]:
    """Two standard normals. The angle covers half a circle; a spare bit picks the half."""
    radius = np.sqrt(f32(-2) * log32((f32(i32(a) & 0x7FFFFFFF) + HALF) * f32(2.0**-31)))
    radius *= ONE if i32(a) < 0 else -ONE
    sin, cos = sincos32(f32(i32(b)) * f32(math.pi / 2**32))
    return radius * cos, radius * sin


@kernel
def _fill_bits(bits: Array, stream: Word, step: int, purpose: int) -> None:
    quarter = len(bits) // 4
    for i in range(quarter):
        a, b, c, d = _words(stream, step, purpose, i)
        bits[i], bits[quarter + i], bits[2 * quarter + i], bits[3 * quarter + i] = a, b, c, d


@kernel
def _bits_to_normals(out: Array) -> None:
    half = len(out) // 2
    for i in range(half):
        out[i], out[half + i] = _box_muller(f32(out[i]).view(np.int32), f32(out[half + i]).view(np.int32))


@kernel
def fill_normal(out: Array, stream: Word, step: int, purpose: int) -> None:
    """Fill out (n,) float32 with standard normals; n is a multiple of 4.

    Two passes, because the generator works in 64-bit lanes and the transform in 32-bit ones.
    """
    _fill_bits(out.view(np.int32), stream, step, purpose)
    _bits_to_normals(out)


@kernel
def fill_uniform(out: Array, stream: Word, step: int, purpose: int) -> None:
    """Fill out (n,) float32 with draws from the open interval (0, 1); n is a multiple of 4."""
    _fill_bits(out.view(np.int32), stream, step, purpose)
    for i in range(len(out)):
        out[i] = (f32(i32(f32(out[i]).view(np.int32) & 0x7FFFFF)) + HALF) * f32(2.0**-23)


@inline_kernel
def chi_square(normal: float, dof: float) -> float:
    """Turn a standard normal into a χ² draw (Wilson and Hilferty 1931); close for dof ≥ 8."""
    v = 2 / (9 * dof)
    root = max(1 - v + normal * math.sqrt(v), 0.05)
    return dof * root * root * root
