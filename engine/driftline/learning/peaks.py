"""Block maxima of a stream, to tell how high it has been once from how high it goes again and again."""

import math

import numpy as np

from driftline.numerics.jit import Record, inline_kernel, kernel

BLOCKS = 32  # that are remembered

# The stream starts at 0. `top` is the greatest value remembered.
# `familiar` is the greatest in a closed block away from the highest.
PEAKS = np.dtype([("top", "f8"), ("familiar", "f8"), ("closed", "i8"), ("blocks", "f8", (BLOCKS,))])


@inline_kernel
def note(peaks: Record, x: float) -> None:
    at = peaks.closed % BLOCKS
    peaks.blocks[at] = max(peaks.blocks[at], x)
    peaks.top = max(peaks.top, x)


@kernel
def close(peaks: Record) -> None:
    """End a block. One incident can span two, so the neighbours of the highest are not familiar either."""
    if peaks.blocks[peaks.closed % BLOCKS] == -math.inf:  # nothing came
        return
    peaks.closed += 1
    first = highest = max(peaks.closed - BLOCKS + 1, 0)
    for block in range(first, peaks.closed):
        if peaks.blocks[block % BLOCKS] > peaks.blocks[highest % BLOCKS]:
            highest = block
    peaks.top = peaks.blocks[highest % BLOCKS]
    peaks.familiar = -math.inf
    for block in range(first, peaks.closed):
        if abs(block - highest) > 1:
            peaks.familiar = max(peaks.familiar, peaks.blocks[block % BLOCKS])
    if peaks.familiar == -math.inf:
        peaks.familiar = peaks.top
    peaks.blocks[peaks.closed % BLOCKS] = -math.inf


@kernel
def forget_before(peaks: Record, block: int) -> None:
    """Clear the earlier blocks, as from the next `close`. It is for a stream of fewer than BLOCKS."""
    for earlier in range(block):
        peaks.blocks[earlier] = 0.0
