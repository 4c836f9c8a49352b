"""The shape and the index base of tensor files."""

import numpy as np

from mach_spark.errors import InputError
from mach_spark.readers.text.layout import TextLayout


class IndexBounds:
    """Follows the indices of all the files, which are parts of one tensor."""

    def __init__(self, given_base: int | None) -> None:
        self._given = given_base
        self._first: tuple[str, int, bool] | None = None
        self.shape: tuple[int, ...] | None = None
        # For each mode, where its smallest and its largest index were seen.
        self._lowest: dict[int, tuple[int, str]] = {}
        self._highest: dict[int, tuple[int, str]] = {}

    def declare(self, name: str, layout: TextLayout) -> None:
        """Check a file's header against those of the files before it."""
        order = len(layout.shape or layout.indices)
        is_tensor = layout.kind != "table"
        self._first = self._first or (name, order, is_tensor)
        first, first_order, first_is_tensor = self._first
        if is_tensor != first_is_tensor:
            raise InputError(f"only one of {first} and {name} is a tensor file; read them apart")
        if order != first_order:
            raise InputError(f"{name} has {order} modes, but {first} has {first_order}")
        if layout.shape and self.shape and layout.shape != self.shape:
            raise InputError(f"{name} declares the shape {layout.shape}, other files {self.shape}")
        self.shape = self.shape or layout.shape

    def dense_indices(self, start: int, count: int, shape: tuple[int, ...]) -> list[np.ndarray]:
        """The indices of a run of a dense file's values, in which the first mode runs fastest."""
        position, indices = np.arange(start, start + count), []
        for size in shape:
            position, index = np.divmod(position, max(size, 1))
            indices.append(index + (1 if self._given is None else self._given))
        return indices

    def see(self, mode: int, indices: np.ndarray, lines: np.ndarray, name: str) -> None:
        low, high = (
            (int(indices[row]), f"{name}, line {lines[row]}")
            for row in (indices.argmin(), indices.argmax())
        )
        self._lowest[mode] = min(self._lowest.get(mode, low), low)
        self._highest[mode] = max(self._highest.get(mode, high), high)

    def index_base(self, notes: list[str]) -> tuple[int, ...] | None:
        """As SPLATT decides it: a mode counts from 0 if it has an index 0, else from 1."""
        if not self._lowest:
            return None
        if self._given is not None:
            return (self._given,) * len(self._lowest)
        bases = tuple(min(index, 1) for index, _ in self._lowest.values())
        for mode, size in enumerate(self.shape or ()):
            index, place = self._highest[mode]
            if index - bases[mode] >= size:
                raise InputError(
                    f"{place}, column 'i{mode + 1}': index {index} is outside a mode of size "
                    f"{size} that counts from 0 ({self._lowest[mode][1]}); correct one of them, "
                    "or give `--index-base`"
                )
        found = str(bases[0]) if len(set(bases)) == 1 else f"{bases}, mode by mode"
        notes.append(f"indices were taken to count from {found} (--index-base overrides this)")
        return bases
