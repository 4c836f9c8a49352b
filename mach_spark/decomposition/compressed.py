"""What CP and non-negative fits share: a first scan for a compression, and sweeps over the data."""

import math
from dataclasses import dataclass, replace

from mach_spark.decomposition.core_starts import CoreProblem, ScaledData, core_shape
from mach_spark.decomposition.descent import (
    Arrays,
    Descent,
    Sweep,
    is_small,
)
from mach_spark.decomposition.tucker.solver import Compression, Scanned, scan_input
from mach_spark.distributed.scan import Slices
from mach_spark.engine.base import Engine
from mach_spark.engine.progress import log, step
from mach_spark.ingest.source import TensorSource
from mach_spark.models.fit import Fit
from mach_spark.models.tucker_form import Tucker, canonical
from mach_spark.options.fit import FitOptions, Rank

_COMPRESSION_SCANS = 3

_MISSED = 2e-3  # If the first exact sweep gains less, the core has missed nothing that matters.
_EXACT_TOLERANCE = 3e-4
_EXACT_PATIENCE = 3
EXACT_SWEEPS = 100


def scan_around(
    engine: Engine,
    source: TensorSource,
    options: FitOptions,
    slices: Slices | None,
    ranks: tuple[Rank, ...],
) -> Scanned:
    """The first scan for a Tucker fit with room around these ranks: 2r + 4, where affordable."""
    shape, left = source.layout.shape, options.max_scans and options.max_scans - 1
    if "auto" in ranks:
        plain = options.plain(ranks=ranks, max_scans=left)
        return scan_input(engine, source, plain, slices, non_negative=options.non_negative)
    plain = options.plain(
        ranks=core_shape(shape, source.cells, ranks),
        max_scans=min(_COMPRESSION_SCANS, left or _COMPRESSION_SCANS),
    )
    return scan_input(engine, source, plain, slices, non_negative=options.non_negative, shrink=True)


@dataclass(frozen=True)
class Problem(ScaledData):
    """A tensor whose absent cells are zeros, and the record of its fit so far."""

    record: Fit

    def finish(
        self, sweep: Sweep, start: Arrays, scans_each: int = 1, *, searched: bool = False
    ) -> tuple[Arrays, Fit]:
        """Sweep over the data while that gains. Each update takes `scans_each` scans.

        A start that was `searched` for on a sample is past the slow stretches that call for
        patience, so the first sweep that gains little is its last.
        """
        settling = (_MISSED, 1) if searched else (_EXACT_TOLERANCE, _EXACT_PATIENCE)
        descent = Descent(sweep, start, self.options.non_negative, *settling)
        scans, limit, converged = self.record.scans, self.options.max_scans, False
        for number in range(1, (limit or EXACT_SWEEPS) + 1):
            with step(f"exact sweep {number}"):
                errors = descent.step(limit and max(1, (limit - scans) // scans_each))
            scans += len(errors) * scans_each
            log.debug("accuracy %.5f", 1 - math.sqrt(descent.error))
            # The first update is left out: it gains once, and settles its own mode.
            whole = number == 1 and len(errors) == len(start)
            converged = descent.settled or (
                whole and is_small(errors[0] - errors[-1], errors[-1], _MISSED)
            )
            if converged or (limit and scans + scans_each > limit):
                break
        return descent.best, self._recorded(descent, scans, converged)

    def _recorded(self, descent: Descent, scans: int, converged: bool) -> Fit:
        accuracy = 1 - math.sqrt(descent.error)
        return replace(self.record, accuracy=accuracy, scans=scans, converged=converged)


@dataclass(frozen=True)
class CompressedProblem(CoreProblem, Problem):
    """A fit that starts on a compression, and is finished on the data."""

    @classmethod
    def of(cls, found: Compression, options: FitOptions) -> "CompressedProblem":
        tensor = found.data.tensor
        core, bases = canonical(found.solution.model)
        return cls(tensor, tensor.norm, options, found.record, Tucker(core / tensor.norm, bases))
