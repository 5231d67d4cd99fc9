"""Matrices as parameters: written as nested lists, checked for shape and sense."""

from typing import Annotated

import numpy as np
from pydantic import BeforeValidator, Field

from driftline.numerics.jit import Array

LARGEST_DIMENSION = 64


def listed(value: object) -> list[object]:
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    return list(value) if isinstance(value, list | tuple) else [value]


def _nested(value: object) -> object:
    """A number is 1 × 1, and a flat list is one row."""
    rows = listed(value)
    return rows if any(isinstance(row, list | tuple | np.ndarray) for row in rows) else [rows]


Matrix = Annotated[list[list[float]], BeforeValidator(_nested), Field(max_length=LARGEST_DIMENSION)]
Vector = Annotated[list[float], BeforeValidator(listed)]


def numbered(pattern: str, count: int) -> tuple[str, ...]:
    """Column names for a vector: "value{}" gives value_1, value_2 and so on, or just value."""
    return tuple(pattern.format(f"_{i + 1}" if count > 1 else "") for i in range(count))


def as_vector(name: str, values: list[float] | None, size: int) -> Array:
    """Zeros if unset."""
    if values is not None and len(values) != size:
        raise ValueError(f"{name}: should have {size} numbers, not {len(values)}")
    return np.array(values or np.zeros(size), float)


def as_matrix(name: str, rows: list[list[float]], height: int, width: int) -> Array:
    widths = sorted({len(row) for row in rows})
    if len(rows) != height or widths != [width]:
        found = f"{len(rows)} × {' or '.join(map(str, widths))}"
        raise ValueError(f"{name}: should be {height} × {width}, not {found}")
    return np.array(rows, float)


def as_chain(name: str, rows: list[list[float]], size: int) -> Array:
    """The transition matrix of a Markov chain."""
    chain = as_matrix(name, rows, size, size)
    if chain.min() < 0 or np.abs(chain.sum(axis=1) - 1).max() > 1e-6:
        raise ValueError(f"{name}: each row should be probabilities that add up to 1")
    return chain


def as_covariance(name: str, rows: list[list[float]], size: int) -> Array:
    """A symmetric positive semi-definite matrix, given whole or as its diagonal."""
    if len(rows) == 1 and len(rows[0]) == size:
        rows = np.diag(rows[0]).tolist()
    matrix = as_matrix(name, rows, size, size)
    if not np.allclose(matrix, matrix.T, rtol=1e-9, atol=0):
        raise ValueError(f"{name}: should be symmetric")
    if np.diag(matrix).min() < 0 or np.linalg.eigvalsh(matrix)[0] < -1e-10 * np.abs(matrix).max():
        raise ValueError(f"{name}: should be positive semi-definite, but implies a negative variance")
    return (matrix + matrix.T) / 2
