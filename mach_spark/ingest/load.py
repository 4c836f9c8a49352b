"""The first scan of an input, with the checks and the scaling that it makes possible."""

import math
from dataclasses import dataclass, replace
from typing import Any

from mach_spark import words
from mach_spark.distributed.merging import UnmergedBlocks, scan_and_merge
from mach_spark.distributed.scan import ScanOptions, ScanResult
from mach_spark.engine.base import Engine
from mach_spark.engine.progress import log, step
from mach_spark.errors import EmptyInput, InputError
from mach_spark.ingest.growing import growth_notes, telling_steps
from mach_spark.ingest.scaling import check_scaling_memory, standardized
from mach_spark.ingest.source import TensorSource
from mach_spark.tensor.layout import Layout
from mach_spark.tensor.moments import table_shape


@dataclass(frozen=True)
class LoadedTensor:
    scan: ScanResult
    layout: Layout
    absent: int
    duplicates: int
    skipped: int
    setup_scans: int
    notes: tuple[str, ...]  # the source's, and what the scan has shown

    @property
    def notes_with_skipped(self) -> tuple[str, ...]:
        """For results that have no count of the skipped rows."""
        skipped = f"{words.plural(self.skipped, 'malformed row')} skipped"
        return (*self.notes, *[skipped] * bool(self.skipped))


def load_tensor(engine: Engine, source: TensorSource, options: ScanOptions) -> LoadedTensor:
    layout = source.layout
    standardize = source.standardize if layout.scaling is None else None
    modes = tuple(sorted({layout.mode(name) for name in standardize or ()}))
    if len(modes) == len(layout.axes):
        raise InputError("`--standardize` names every mode, which leaves each cell alone; drop one")
    first = options
    if modes:
        check_scaling_memory(engine, table := table_shape(layout.shape, modes))
        first = ScanOptions(slices=options.slices, start=options.start, moments=table)
    steps = None if source.for_model else telling_steps(layout, source.cells)
    first = replace(first, slices=first.slices or steps)
    with step("reading" if modes or options.sampler is None else "reading and sampling"):
        found = _first_scan(engine, source, first)
    summary = found.summary
    if not summary.entries:
        raise EmptyInput(f"{source.place} is empty: all its values are null or NaN")
    # Standardizing also takes the values' differences and their plain sum.
    if not math.isfinite(summary.norm * (2 * math.sqrt(summary.entries) if modes else 1)):
        raise InputError(f"the values of {source.place} are too large to sum; scale them down")
    if summary.repeated and source.merging == "error":
        pairs = zip(layout.axes, summary.repeated, strict=True)
        cell = ", ".join(f"{axis.name}={axis.text(slice(i, i + 1))[0]}" for axis, i in pairs)
        repeats = words.plural(summary.rows - summary.entries, "duplicate row")
        raise InputError(
            f"{source.place} has {repeats}, as for {cell}; "
            "use `--duplicates sum|mean` to merge them"
        )
    notes = source.notes + (growth_notes(layout, summary.slices) if steps else ())
    if options.slices is None:
        summary.slices = []
    if modes:
        with step("standardizing"):
            found, scaling = standardized(found, modes, options)
        layout = replace(layout, scaling=scaling, table=layout.table | {"standardize": standardize})
    scans = source.scans + found.reads - 1
    absent, duplicates = source.cells - summary.rows, summary.rows - summary.entries
    return LoadedTensor(found, layout, absent, duplicates, source.skipped, scans, notes)


def _first_scan(engine: Engine, source: TensorSource, options: ScanOptions) -> ScanResult:
    shape, mean = source.layout.shape, source.merging == "mean"
    read = UnmergedBlocks(source.blocks, shape, source.cells, mean, source.ordered)
    presampled = None
    if options.last and source.presample and options.sampler and source.merging == "sum":
        presampled = source.presample(options.sampler.widened)
    if presampled is not None:
        found = scan_and_merge(
            engine, replace(read, blocks=presampled.blocks), replace(options, keep="all")
        )
        if found.summary.rows == found.summary.entries:
            totals: dict[str, Any] = {"entries": presampled.entries, "norm": presampled.norm}
            summary = replace(found.summary, rows=presampled.entries, **totals)
            return replace(found, summary=summary, tensor=replace(found.tensor, **totals))
        log.info("route: coordinates repeat, so all rows are read to merge them")
    return scan_and_merge(engine, read, replace(options, keep="all") if source.costly else options)
