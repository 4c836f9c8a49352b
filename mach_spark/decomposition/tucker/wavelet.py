"""Tucker in all modes but time, and only the large wavelet coefficients of the core's fibres.

These are the "two heads" of Sun, Tsourakakis, Hoke, Faloutsos and Eliassi-Rad (2008). The factors
and the transform are orthogonal, so a coefficient that is dropped adds its square to the error.
"""

import bisect
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mach_spark.decomposition.advice import advised
from mach_spark.decomposition.tucker.fit import fit
from mach_spark.decomposition.tucker.plan import make_plan
from mach_spark.decomposition.tucker.ranks import even_ranks, ranks_by_mode
from mach_spark.decomposition.tucker.solver import Compression, compress
from mach_spark.distributed.scan import Slices
from mach_spark.engine.base import Engine
from mach_spark.engine.progress import step
from mach_spark.errors import InputError, OverBudget
from mach_spark.ingest.load import LoadedTensor
from mach_spark.ingest.source import TensorSource
from mach_spark.models.base import Model
from mach_spark.models.form import residual_energy
from mach_spark.models.tucker_form import canonical, contracted, expanded
from mach_spark.models.wavelet_tucker import Coefficients, WaveletModel
from mach_spark.options.fit import FitOptions, Rank
from mach_spark.tensor import wavelets
from mach_spark.tensor.geometry import FLOAT
from mach_spark.tensor.layout import Layout
from mach_spark.tensor.norms import energy

_FIBRES = (64, 256, 1024)  # of the cores that are tried in turn when no ranks are given
_WEAK_PENALTY = 0.1  # for a fit with gaps, which a stronger one might keep from its error
_ROOM = 0.7  # Wider cores are tried until the ranks alone leave no more of the error than this.
_ROUNDING = 16  # steps in the smallest coefficient; rounding then costs 1 / 3072 of its energy
_FINEST_STEP = 2.0**-50  # as a share of the largest coefficient
_ENERGY_ROUNDING = 1e-13  # of a squared error that comes from a difference of energies
_COEFFICIENT_BYTES = 3
_MEDIAN_OF_NOISE = 0.6745  # the median size of a standard normal value


def fit_wavelet(
    engine: Engine, source: TensorSource, options: FitOptions, slices: Slices | None
) -> tuple[Model, LoadedTensor]:
    layout, name = source.layout, options.wavelet
    assert name is not None
    wavelets.check_wavelet(name)
    time, notes = _time_mode(layout)
    if options.missing == "ignore" and options.max_error and options.penalty == "auto":
        options = replace(options, penalty=_WEAK_PENALTY)
    if options.ranks is None:
        found = _wide_enough(engine, source, options, slices)
    else:
        plain = options.plain(ranks=_asked_ranks(options, layout))
        found = compress(engine, source, plain, slices)
    tensor, floor = found.data.tensor, (1 - found.solution.accuracy) ** 2
    core, matrices = expanded(canonical(found.solution.model, [time]), [time])
    if options.max_error is not None and floor > options.max_error**2 + _ENERGY_ROUNDING:
        raise InputError(
            f"`--max-error {options.max_error:g}` is out of reach: ranks {_spelled(core, time)} "
            f"leave an error of {math.sqrt(floor):.3g} with every coefficient kept; raise "
            "`--ranks` or `--max-error`"
        )

    with step("choosing the wavelet coefficients"):
        array = wavelets.forward(np.moveaxis(core, time, -1) / tensor.norm, name)
        if options.ranks is None:
            assert options.max_error is not None
            array, matrices, lost = _narrowed(array, matrices, options.max_error**2 - floor)
            floor += lost
        spectrum = _Spectrum(array, name, time)

        def error_of(count: int) -> float:
            kept = spectrum.largest(count)
            if options.missing != "ignore" or tensor.entries == math.prod(tensor.shape):
                return math.sqrt(floor + spectrum.loss(kept))
            form = contracted(kept.to_core(), matrices)
            return math.sqrt(residual_energy(tensor.scaled(1 / tensor.norm), form))

        if options.max_error is None:
            count, rule = spectrum.above_noise(), "that stand out from the noise"
        else:
            count, rule = _fewest(error_of, array.size, options.max_error), "that reach the error"
        kept = spectrum.largest(count)
    accuracy, kept = 1 - error_of(count), replace(kept, step=kept.step * tensor.norm)
    core = kept.to_core()
    if options.ranks is None:
        notes += (f"chose --ranks {_spelled(core, time)}, which make the model smallest",)
    notes += found.chosen(tuple(_spelled(core, time).split(",")))
    notes += (f"kept the {len(kept.positions):,} of {array.size:,} wavelet coefficients {rule}",)
    if found.record.held_out is not None:
        notes += ("the RMSEs are of the fit before any wavelet coefficient was dropped",)
    record = replace(
        found.record,
        accuracy=accuracy,
        converged=found.record.converged or options.max_error is not None,
        notes=(*found.record.notes, *notes),
        max_error=options.max_error,
    )
    model = WaveletModel(
        core=core, coefficients=kept, matrices=matrices, layout=found.loaded.layout, fit=record
    )
    return advised(model, options), found.loaded


def _time_mode(layout: Layout) -> tuple[int, tuple[str, ...]]:
    if not layout.has_steps:
        raise InputError(
            f"`--wavelet` works along time, and none of the modes {', '.join(layout.names)} is "
            "time; give a column of timestamps in `--modes`"
        )
    guess = f"took the mode {layout.names[layout.time_mode]} as time, for the wavelets"
    return layout.time_mode, () if layout.has_time else (guess,)


def _asked_ranks(options: FitOptions, layout: Layout) -> tuple[Rank, ...]:
    """Time's own rank may be left out."""
    asked, time = options.ranks, layout.time_mode
    assert asked is not None
    if isinstance(asked, tuple) and len(asked) == len(layout.axes) - 1:
        asked = (*asked[:time], "all", *asked[time:])
    ranks = ranks_by_mode(asked, layout)
    if isinstance(ranks[time], int) and (isinstance(asked, dict) or len(asked) > 1):
        raise InputError(
            f"`--wavelet` leaves {layout.names[time]!r} uncompressed; give it the rank 'all'"
        )
    return (*ranks[:time], "all", *ranks[time + 1 :])


def _spelled(core: np.ndarray, time: int) -> str:
    return ",".join("all" if mode == time else str(rank) for mode, rank in enumerate(core.shape))


def _wide_enough(
    engine: Engine, source: TensorSource, options: FitOptions, slices: Slices | None
) -> Compression:
    """A compression that leaves most of the allowed error to the wavelets, if one is affordable."""
    shape, time = source.layout.shape, source.layout.time_mode
    assert options.max_error is not None

    def plain(fibres: int, **changes: object) -> FitOptions:
        others = (*shape[:time], *shape[time + 1 :])
        ranks = even_ranks(others, fibres, fibres)
        return options.plain(ranks=(*ranks[:time], "all", *ranks[time:]), **changes)

    found = compress(engine, source, plain(_FIBRES[0]), slices)
    for fibres in _FIBRES[1:]:
        scans = found.record.scans
        left = options.max_scans and options.max_scans - scans + 1
        if 1 - found.solution.accuracy <= _ROOM * options.max_error or left == 1:
            break
        wider = plain(fibres, p=found.plan.sampler.p)
        try:
            ranks = make_plan(engine, source, wider).ranks
        except OverBudget:
            break
        plan = replace(found.plan, ranks=ranks, options=replace(found.plan.options, max_scans=left))
        solution = fit(found.data, plan)
        record = replace(found.record, scans=scans + solution.scans - 1)
        found = replace(found, plan=plan, solution=solution, record=record)
    return found


def _narrowed(
    array: np.ndarray, matrices: tuple[np.ndarray | None, ...], spare: float
) -> tuple[np.ndarray, tuple[np.ndarray | None, ...], float]:
    """Drop the last components of the factors while that saves bytes. Also: the energy lost."""
    modes = [mode for mode, matrix in enumerate(matrices) if matrix is not None]
    lengths = [len(matrix) for matrix in matrices if matrix is not None]
    total = energy(array)

    def nbytes(part: np.ndarray) -> float:
        if (left := spare - (total - energy(part))) < 0:
            return math.inf
        count = int(np.count_nonzero(np.sort(np.square(part), axis=None).cumsum() > left))
        return _COEFFICIENT_BYTES * count + FLOAT * int(np.dot(lengths, part.shape[:-1]))

    least = nbytes(array)
    while True:
        cuts = [(axis, n - math.ceil(n / 5)) for axis, n in enumerate(array.shape[:-1]) if n > 1]
        parts = [array[(slice(None),) * axis + (slice(rank),)] for axis, rank in cuts]
        sizes = [nbytes(part) for part in parts]
        if not sizes or min(sizes) >= least:
            break
        array, least = parts[int(np.argmin(sizes))], min(sizes)
    ranks = dict(zip(modes, array.shape, strict=False))
    narrow = tuple(m if m is None else m[:, : ranks[mode]] for mode, m in enumerate(matrices))
    return np.ascontiguousarray(array), narrow, max(0.0, total - energy(array))


def _fewest(error_of: Callable[[int], float], most: int, max_error: float) -> int:
    return bisect.bisect_left(range(most), True, 1, key=lambda n: error_of(n) <= max_error)


class _Spectrum:
    """All wavelet coefficients of a core, with time last, ordered by size."""

    def __init__(self, array: np.ndarray, wavelet: str, time: int) -> None:
        *ranks, self._length = array.shape
        self._shape = (*ranks[:time], self._length, *ranks[time:])
        self._flat, self._wavelet, self._time = array.ravel(), wavelet, time
        self._order = np.argsort(-np.abs(self._flat), kind="stable")

    def largest(self, count: int) -> Coefficients:
        largest, smallest = np.abs(self._flat[self._order[[0, count - 1]]]).tolist()
        unit = max(smallest / _ROUNDING, largest * _FINEST_STEP) or 1.0
        positions = np.sort(self._order[:count])
        multiples = np.rint(self._flat[positions] / unit).astype(np.int64)
        kept = positions[multiples != 0], multiples[multiples != 0]
        return Coefficients(self._wavelet, self._time, self._shape, *kept, unit)

    def loss(self, kept: Coefficients) -> float:
        """The energy that dropping and rounding lose."""
        rest = self._flat.copy()
        rest[kept.positions] -= kept.multiples * kept.step
        return energy(rest)

    def above_noise(self) -> int:
        """How many exceed the universal threshold of Donoho and Johnstone (1994)."""
        half = self._length // 2
        finest = self._flat.reshape(-1, self._length)[:, half : 2 * half]
        noise = np.median(np.abs(finest)) / _MEDIAN_OF_NOISE if half else 0.0
        threshold = noise * math.sqrt(2 * math.log(self._length))
        return max(1, int(np.count_nonzero(np.abs(self._flat) > threshold)))
