"""What one look at the entries tells: counts, norm, largest entries and where they lie."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mach_spark.tensor.blocks import Block, DenseBlock, SparseBlock, concatenate
from mach_spark.tensor.geometry import INDEX, Box
from mach_spark.tensor.moments import Moments
from mach_spark.tensor.norms import SAFE_SQUARES, norm
from mach_spark.tensor.wide import RawBlock, WideBlock

LARGEST = 1000
_PROBE_ENTRIES = 1 << 14
_SHARES = np.arange(1, 257) * (5**0.5 - 1) / 2 % 1  # The first n are spread evenly, for any n.
_FEW = 1 << 15


@dataclass
class Summary:
    """Totals over blocks. They are right if the blocks share no coordinates."""

    entries: int = 0
    rows: int = 0  # more than entries where coordinates repeated
    size: int = 0  # in bytes
    norm: float = 0.0
    sampled: int = 0
    sample_size: int = 0
    sample_norm: float = 0.0
    repeated: tuple[int, ...] | None = None  # one coordinate that did
    boxes: list[Box] = field(default_factory=list)
    candidates: SparseBlock | None = None  # the LARGEST + 1 largest entries
    probe: np.ndarray | None = None  # in each mode, the index of about every `stride`th entry
    stride: int = 1
    partial: bool = False  # whether some blocks were left unseen
    checks: list[SparseBlock] = field(default_factory=list)
    slices: list[Block] = field(default_factory=list)
    start: list[Block] = field(default_factory=list)
    moments: Moments | None = None

    @classmethod
    def of(cls, merged: Block, settled: Block, *, largest: bool, floor: float = 0.0) -> Summary:
        """Summarize a block, given with its row counts and with its final values.

        `floor` is the `bound` of the summary that this one will be added to.
        """
        count, rows = settled.count, merged.rows
        repeated = None
        if rows > count and merged.weights is not None:
            first = np.zeros(merged.values.shape, bool)
            first.flat[(merged.weights > 1).argmax()] = True
            repeated = tuple(merged.entries(first).index[:, 0].tolist())
        squares, peak = settled.squares if isinstance(settled, DenseBlock) else (0.0, math.inf)
        safe = SAFE_SQUARES[0] < squares < SAFE_SQUARES[1]
        return cls(
            entries=count,
            rows=rows,
            size=settled.nbytes,
            norm=math.sqrt(squares) if safe else norm(settled.values),
            repeated=repeated,
            boxes=[merged.box],
            candidates=_largest(settled, floor) if largest and peak >= floor * floor else None,
            **_probed(settled),
        )

    @classmethod
    def of_unmerged(cls, block: RawBlock) -> Summary:
        """Where a block lies whose coordinates may repeat: it counts as overlapping itself."""
        return cls(entries=block.count, boxes=[block.box] * 2, **_probed(block))

    def add(self, other: Summary) -> Summary:
        self.entries += other.entries
        self.rows += other.rows
        self.size += other.size
        self.sampled += other.sampled
        self.sample_size += other.sample_size
        self.norm = math.hypot(self.norm, other.norm)
        self.sample_norm = math.hypot(self.sample_norm, other.sample_norm)
        self.repeated = self.repeated or other.repeated
        self.partial |= other.partial
        self.boxes += other.boxes
        self.checks += other.checks
        self.slices += other.slices
        self.start += other.start
        if self.moments and other.moments:
            self.moments.add(other.moments)
        self.moments = self.moments or other.moments
        if self.candidates is None:
            self.candidates = other.candidates
        elif other.candidates is not None and other.candidates.count:
            self.candidates = _largest(concatenate([self.candidates, other.candidates]))
        stride = max(self.stride, other.stride, 1 << (self.entries // _PROBE_ENTRIES).bit_length())
        if probes := [
            s.probe[:, :: stride // s.stride] for s in (self, other) if s.probe is not None
        ]:
            self.probe, self.stride = (
                np.concatenate(probes, axis=1)[:, -4 * _PROBE_ENTRIES :],
                stride,
            )
        return self

    def largest(self) -> tuple[SparseBlock, float]:
        """Up to LARGEST entries and a bound that they exceed in size and all others don't.

        Entries that tie at the bound are all left out, so row order plays no part.
        """
        assert self.candidates is not None
        return self.candidates.entries(np.abs(self.candidates.values) > self.bound), self.bound

    @property
    def bound(self) -> float:
        if self.candidates is None or self.candidates.count <= LARGEST:
            return 0.0
        return float(np.abs(self.candidates.values).min())


def _largest(block: Block, floor: float = 0.0) -> SparseBlock:
    keep = LARGEST + 1
    if floor > 0:
        if max(block.values.max(), -block.values.min()) <= floor:
            return SparseBlock.empty(len(block.box))
        above_floor = (block.values > floor) | (block.values < -floor)
        if (count := np.count_nonzero(above_floor)) <= _FEW:
            block = block.entries(above_floor)
        if count <= keep:
            return block.entries()
    # A bound taken from a subset spares most entries the selection.
    subset = np.abs(block.values.ravel(order="K")[:: max(1, block.values.size // _FEW) | 1])
    bound = np.partition(subset, -keep)[-keep] if len(subset) >= keep else 0.0
    above = block.entries((block.values > bound) | (block.values < -bound))
    if above.count < keep and bound > 0:
        ties = np.abs(block.values) == bound
        ties.flat[np.flatnonzero(ties)[keep:]] = False
        above = concatenate([above, block.entries(ties)])
    if above.count <= keep:
        return above
    return above.at(np.argpartition(np.abs(above.values), -keep)[-keep:])


def _probed(block: RawBlock) -> dict[str, Any]:
    """A summary's `probe` and `stride`."""
    entries = block.count
    stride = 1 << max(0, entries.bit_length() - 8)
    shares = _SHARES[: max(1, entries // stride)]
    if isinstance(block, DenseBlock):
        starts, lengths = np.array([block.origin, block.values.shape])[:, :, None]
        shares = (shares + sum(block.origin) * 2**0.5) % 1  # so that neighbours' probes differ
        probe = (starts + lengths * shares).astype(INDEX)
    else:
        probe = block.index[:, (shares * block.index.shape[1]).astype(int)]
    if isinstance(block, WideBlock):
        probe[block.mode] = np.arange(len(shares)) % len(block.values)
    return {"probe": probe, "stride": stride}
