"""Matrices made from a tensor, and their singular vectors, wherever their rows live."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from mach_spark.distributed.tensor import Tensor, add_in_place
from mach_spark.engine.base import Dataset, Engine
from mach_spark.engine.planner.solving import EXACT_GRAM_WIDTH, forms_gram, uses_mllib
from mach_spark.tensor import dense
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.unfolding import Rows, unfolding_rows

_WORTH_THREADS = 1 << 28  # multiplications
_KRYLOV_STEPS = 200
_KRYLOV_TOLERANCE = 1e-8
# A wave is the result of one task, which the JVM copies several times and drops if it has no room.
_WAVES_PER_RESULT = 16  # of the size that the driver accepts


class Matrix(ABC):
    """A matrix whose columns are few enough for the driver. Its rows need not be."""

    engine: Engine
    height: int
    width: int

    @abstractmethod
    def gram(self) -> np.ndarray:
        """M'M."""

    @abstractmethod
    def times(self, weights: np.ndarray) -> np.ndarray:
        """M W, on the driver."""

    @abstractmethod
    def premultiplied(self, basis: np.ndarray) -> np.ndarray:
        """B'M."""

    @abstractmethod
    def rows(self) -> AbstractContextManager[Dataset[Rows]]: ...

    def release(self) -> None:  # noqa: B027
        """Free what the engine keeps of the rows."""

    def right_singular(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Up to k leading singular values and right singular vectors; none that is noise."""
        k = min(k, self.width)
        if uses_mllib(self.engine):
            from mach_spark.engine.spark.mllib import compute_svd

            with self.rows() as rows:
                values, vectors = compute_svd(rows, self.width, k)
            return dense.above_noise(values**2, vectors)
        return dense.above_noise(*self._gram_eigenpairs(k))

    def _gram_eigenpairs(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        return dense.top_eigenpairs(self.gram(), k)

    def left_singular(self, k: int) -> np.ndarray:
        """The k leading left singular vectors, completed if the matrix has lower rank."""
        if self.height <= self.width and not uses_mllib(self.engine):
            return dense.leading_vectors(self.condensed()[0], k)
        values, vectors = self.right_singular(k)
        return dense.orthonormal(self.times(vectors / values), k)

    def condensed(self) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """R with M = Q R for an orthonormal Q, and the function that multiplies by Q."""
        if self.height <= self.width:
            return self.premultiplied(np.eye(self.height)), np.asarray
        values, vectors = self.right_singular(self.width)
        return (vectors * values).T, lambda small: self.times(vectors / values @ small)


class DriverMatrix(Matrix):
    def __init__(self, engine: Engine, array: np.ndarray) -> None:
        self.engine, self.array = engine, array
        self.height, self.width = array.shape

    def gram(self) -> np.ndarray:
        if self.array.size * self.width < _WORTH_THREADS:
            return self.array.T @ self.array
        driver = self.engine.driver()
        parts = driver.distribute(np.array_split(self.array, driver.budget.slots))
        return functools.reduce(add_in_place, parts.map(lambda part: part.T @ part).collect())

    def _gram_eigenpairs(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        if self.width <= max(self.height, EXACT_GRAM_WIDTH):
            return super()._gram_eigenpairs(k)
        # The Gram matrix of so wide a matrix would be far larger than the matrix itself.
        vectors, values, _ = np.linalg.svd(self.array.T, full_matrices=False)
        return values[:k] ** 2, vectors[:, :k]

    def times(self, weights: np.ndarray) -> np.ndarray:
        return self.array @ weights

    def premultiplied(self, basis: np.ndarray) -> np.ndarray:
        return basis.T @ self.array

    def rows(self) -> AbstractContextManager[Dataset[Rows]]:
        parts = np.array_split(self.array, min(self.height, self.engine.budget.slots))
        return nullcontext(self.engine.distribute([Rows(None, part) for part in parts]))

    def condensed(self) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        return (self.array, np.asarray) if self.height <= self.width else super().condensed()


class RowMatrix(Matrix):
    """Rows that stay in the engine. `source` gives them, each row whole in one element."""

    def __init__(
        self,
        engine: Engine,
        shape: tuple[int, int],
        source: Callable[[], AbstractContextManager[Dataset[Rows]]],
        kept: Dataset | None = None,
    ) -> None:
        self.engine, self._source, self._kept = engine, source, kept
        self.height, self.width = shape
        self._gram: np.ndarray | None = None

    def rows(self) -> AbstractContextManager[Dataset[Rows]]:
        return self._source()

    def release(self) -> None:
        if self._kept is not None:
            self._kept.release()

    def gram(self) -> np.ndarray:
        if self._gram is None:
            width = self.width
            with self.rows() as rows:
                half = rows.fold(
                    lambda: np.zeros((width, width)),
                    lambda total, part: part.add_half_gram(total),
                    add_in_place,
                )
            self._gram = half + half.T
        return self._gram

    def times(self, weights: np.ndarray) -> np.ndarray:
        product = np.zeros((self.height, weights.shape[1]))
        sent = product.nbytes + self.height * np.dtype(np.int64).itemsize
        waves = math.ceil(_WAVES_PER_RESULT * sent / self.engine.budget.result)

        def fill(parts: Iterable[Rows]) -> None:
            for part in parts:
                product[part.numbers] = part.operand @ weights

        with self.rows() as rows, self.engine.broadcast(weights) as shared:
            if self.engine.shares_memory:
                rows.per_task(fill)
                return product
            parts = rows.flat_map(lambda own: _by_wave(own, own.operand @ shared(), waves))
            for _, (numbers, part) in parts.fetch(waves):
                product[numbers] = part
        return product

    def premultiplied(self, basis: np.ndarray) -> np.ndarray:
        shape = (basis.shape[1], self.width)
        with self.rows() as rows, self.engine.broadcast(basis) as shared:
            return rows.fold(
                lambda: np.zeros(shape),
                lambda total, part: add_in_place(total, shared()[part.numbers].T @ part.operand),
                add_in_place,
            )

    def _gram_eigenpairs(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        if forms_gram(self.engine, self.width) or 4 * k >= self.width:
            return super()._gram_eigenpairs(k)
        return self.shifted_eigenpairs(k, np.zeros(self.width), _KRYLOV_STEPS)

    def shifted_eigenpairs(
        self, k: int, shift: np.ndarray, steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The k largest eigenpairs of M'M - diag(shift), after up to `steps` passes."""
        with self.rows() as rows:
            kept = rows.cache()

            def apply(vectors: np.ndarray) -> np.ndarray:
                shape = vectors.shape
                with self.engine.broadcast(np.ascontiguousarray(vectors)) as shared:

                    def add(total: np.ndarray, part: Rows) -> None:
                        matrix = part.operand
                        total += matrix.T @ (matrix @ shared())

                    product = kept.fold(lambda: np.zeros(shape), add, add_in_place)
                return product - shift[:, None] * vectors

            try:
                return dense.krylov_eigenpairs(
                    apply, self.width, k, steps=steps, tolerance=_KRYLOV_TOLERANCE
                )
            finally:
                kept.release()


def _by_wave(
    rows: Rows, values: np.ndarray, waves: int
) -> Iterator[tuple[int, tuple[np.ndarray, np.ndarray]]]:
    """Deal rows out by their numbers, so that no wave gets more than its share of the matrix."""
    assert rows.numbers is not None
    for wave in range(waves):
        own = rows.numbers % waves == wave if waves > 1 else slice(None)
        yield wave, (rows.numbers[own], values[own])


def unfolding(tensor: Tensor, column_modes: Sequence[int], *, numbered: bool) -> RowMatrix:
    """The tensor as a matrix with `column_modes` in its columns and the others in its rows."""
    shape = tensor.shape
    row_modes = [mode for mode in range(tensor.order) if mode not in column_modes]
    rows = _row_tiles(tensor, column_modes).map(
        lambda tile: unfolding_rows(tile, shape, column_modes, numbered=numbered)
    )
    height, width = (math.prod(shape[m] for m in modes) for modes in (row_modes, column_modes))
    return RowMatrix(tensor.engine, (height, width), lambda: nullcontext(rows))


def _row_tiles(tensor: Tensor, column_modes: Sequence[int]) -> Dataset[list[Block]]:
    """Groups of blocks that hold whole rows of the matrix with these modes in its columns."""
    row_modes = [mode for mode in range(tensor.order) if mode not in column_modes]
    tiles = tensor.tiles(max(row_modes, key=tensor.shape.__getitem__))
    return tiles.blocks.map(lambda tile: tile[1])


def leading_vectors(tensor: Tensor, mode: int, k: int) -> np.ndarray:
    """The k leading left singular vectors of the mode's unfolding."""
    matrix, transposed = upright_unfolding(tensor, mode)
    if not transposed:
        return matrix.left_singular(k)
    return dense.orthonormal(matrix.right_singular(k)[1], k)


def upright_unfolding(tensor: Tensor, mode: int) -> tuple[RowMatrix, bool]:
    """The mode's unfolding or its transpose, and which: the long side costs nothing as rows."""
    others = [other for other in range(tensor.order) if other != mode]
    if tensor.shape[mode] > math.prod(tensor.shape[other] for other in others):
        return unfolding(tensor, others, numbered=True), False
    return unfolding(tensor, [mode], numbered=False), True
