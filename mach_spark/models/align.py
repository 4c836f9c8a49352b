"""Read new data as a model's own was read, and match its labels to the model's."""

from dataclasses import dataclass, replace

import numpy as np

from mach_spark import words
from mach_spark.distributed.scan import ScanOptions
from mach_spark.distributed.tensor import Tensor
from mach_spark.engine.base import Engine
from mach_spark.errors import InputError
from mach_spark.ingest.load import LoadedTensor, load_tensor
from mach_spark.ingest.source import TensorSource
from mach_spark.tensor.blocks import Block
from mach_spark.tensor.layout import Axis, Layout

MOST_UNKNOWN = 100


@dataclass(frozen=True)
class Aligned:
    """A tensor in the model's units, and for each of its indices the model's index or -1."""

    tensor: Tensor
    axes: tuple[Axis, ...]
    positions: list[np.ndarray]
    unknown: dict[str, list[str]]  # for each mode that has any, the first few labels
    left_out: int  # entries at unknown labels


def read_raw(
    engine: Engine, source: TensorSource, layout: Layout, keep: str
) -> tuple[Tensor, LoadedTensor]:
    """New data for a model of this layout, in the data's own units."""
    if source.origin is not None and source.origin.sampler.p < 1:
        raise InputError(f"{source.place} is a sample; give the full data")
    if len(source.layout.axes) != len(layout.axes):
        raise InputError(
            f"{source.place} has {len(source.layout.axes)} modes, "
            f"but the model has {len(layout.axes)}: {', '.join(layout.names)}"
        )
    loaded = load_tensor(engine, source, ScanOptions(keep=keep))
    tensor, scaling = loaded.scan.tensor, source.layout.scaling
    return (tensor if scaling is None else tensor.map(scaling.restore)), loaded


def positions_in(known: Axis, axis: Axis) -> np.ndarray:
    """Indices without labels stand for the model's own."""
    if axis.labels is not None:
        return known.find(axis.labels)
    return np.where(np.arange(axis.size) < known.size, np.arange(axis.size), -1)


def align(tensor: Tensor, own: Layout, layout: Layout, free: int | None = None) -> Aligned:
    """Leave out what the model has no label for, in all modes but `free`, and standardize."""
    positions = [positions_in(*pair) for pair in zip(layout.axes, own.axes, strict=True)]
    strange = {m: p < 0 for m, p in enumerate(positions) if m != free and (p < 0).any()}
    unknown, axes, left_out = {}, list(own.axes), 0
    if strange:
        counts, left_out = _count_strange(tensor, strange)
        for mode, count in counts.items():
            if len(used := np.flatnonzero(count)):
                unknown[layout.names[mode]] = own.axes[mode].text(used[:MOST_UNKNOWN])
    if left_out == tensor.entries:
        new_times = layout.has_steps and layout.time_axis.name in unknown
        advice = "; use score or update for new times" * new_times
        raise InputError(f"no entry has labels that the model knows: {listed(unknown)}{advice}")
    for mode in strange:
        known = np.flatnonzero(~strange[mode])
        tensor, positions[mode] = tensor.take(mode, known), positions[mode][known]
        axes[mode] = axes[mode].with_labels(axes[mode].at(known))
    if (scaling := layout.scaling) is not None:
        if free in scaling.modes:
            raise InputError("the model is standardized by time, which new times can't be")
        tensor = tensor.map(scaling.at(positions).apply)
    tensor = replace(tensor, entries=tensor.entries - left_out)
    return Aligned(tensor, tuple(axes), positions, unknown, left_out)


def listed(unknown: dict[str, list[str]]) -> str:
    def first(labels: list[str]) -> str:
        return (
            words.some(labels)
            if len(labels) < MOST_UNKNOWN
            else f"{', '.join(labels[:5])} and many more"
        )

    return "; ".join(f"{name} {first(labels)}" for name, labels in unknown.items())


def _count_strange(
    tensor: Tensor, strange: dict[int, np.ndarray]
) -> tuple[dict[int, np.ndarray], int]:
    """The entries at each unknown index, and how many have any."""
    ends = np.cumsum([len(mask) for mask in strange.values()])

    def add(total: np.ndarray, block: Block) -> None:
        index = block.entries().index
        hits = [mask[index[mode]] for mode, mask in strange.items()]
        for part, mode, hit in zip(np.split(total, ends), strange, hits, strict=False):
            np.add.at(part, index[mode][hit], 1.0)
        total[-1] += np.count_nonzero(np.any(hits, axis=0))

    *counts, rest = np.split(tensor.total((ends[-1] + 1,), add), ends)
    return dict(zip(strange, counts, strict=True)), int(rest[0])
