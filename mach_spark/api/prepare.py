"""Store a table as a tensor, or store its sample."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Unpack

from mach_spark.decomposition.sample_size import choose_p, empty_sample, guessed_ranks
from mach_spark.distributed.scan import ScanOptions
from mach_spark.engine.progress import step
from mach_spark.errors import InputError
from mach_spark.ingest.load import LoadedTensor, load_tensor
from mach_spark.ingest.open import open_tensor
from mach_spark.options.checks import from_keywords
from mach_spark.options.fit import SampleOptions
from mach_spark.options.keywords import JobKeywords, documented
from mach_spark.options.run import RunOptions
from mach_spark.options.table import TableOptions
from mach_spark.runtime import start_runtime
from mach_spark.storage.location import PathLike
from mach_spark.storage.output import publishing
from mach_spark.storage.tensors import TENSOR, SampleOrigin, write_tensor
from mach_spark.tensor.sampling import HashSampler


@dataclass(frozen=True)
class StoredTensor:
    """What `prepare` or `sample` wrote."""

    shape: tuple[int, ...]
    modes: tuple[str, ...]
    entries: int
    sampled: int
    p: float
    seed: int
    engine: str
    absent: int
    duplicates: int
    skipped: int
    notes: tuple[str, ...]


@documented
def prepare(data: Any, output: PathLike, **options: Unpack[JobKeywords]) -> StoredTensor:
    """Write a table as (i1..id, value) Parquet, with the labels and scaling that it was given.

    Parameters
    ----------
    data
        As for `decompose`.
    output
        The directory to write, which every function then takes as its data.

    Examples
    --------
    >>> trips = pd.DataFrame({"start": ["a", "a", "b"], "end": ["x", "x", "y"]})
    >>> stored = mach_spark.prepare(trips, "tensor", modes=["start", "end"], count=True)
    >>> stored.shape, stored.entries
    ((2, 2), 2)
    """
    return _store(data, output, None, options)


@documented
def sample(
    data: Any,
    output: PathLike,
    *,
    p: float | str | None = None,
    seed: int | None = 0,
    **options: Unpack[JobKeywords],
) -> StoredTensor:
    """Write MACH's sample: each entry with probability `p`, divided by `p`.

    Parameters
    ----------
    data
        As for `decompose`.
    output
        The directory to write, which `decompose` then takes as its data.
    p
        The share of entries to keep, or "auto". Default: 0.1.
    seed
        Of the sample.

    Examples
    --------
    >>> stored = mach_spark.sample(np.ones((20, 20, 20)), "sample", p=0.25)
    >>> round(stored.sampled / stored.entries, 2)
    0.25
    """
    return _store(data, output, from_keywords(SampleOptions, locals()), options)


def _store(
    data: Any, output: PathLike, sampling: SampleOptions | None, options: Mapping[str, Any]
) -> StoredTensor:
    table, run = from_keywords(TableOptions, options), from_keywords(RunOptions, options)
    with start_runtime(run, data, output) as runtime:
        location, engine = runtime.locate(output), runtime.engine
        with (
            publishing(location, overwrite=run.overwrite, marker=TENSOR.marker) as partial,
            open_tensor(runtime, data, table) as source,
        ):
            if source.origin is not None:
                raise InputError(f"{source.place} is a sample already; give the full data")
            sampler, scan_options, shape = HashSampler(1.0, 0), ScanOptions(), source.layout.shape
            if sampling is not None:
                p = choose_p(engine, sampling.p, shape, guessed_ranks(shape), source.cells, False)
                sampler = HashSampler(p, sampling.seed)
                scan_options = ScanOptions(sampler, largest=True, keep="nothing", last=True)
            loaded = load_tensor(engine, source, scan_options)
            found, origin = loaded.scan, None
            if found.sample is not None:
                if not found.sample.entries:
                    raise empty_sample(sampler.p, found.tensor.entries)
                origin = SampleOrigin(
                    sampler, found.tensor.entries, found.tensor.norm, *found.summary.largest()
                )
            with step("writing"):
                write_tensor(found.sample or found.tensor, loaded.layout, partial, origin)
        return _record(loaded, sampler, engine.name)


def _record(loaded: LoadedTensor, sampler: HashSampler, engine: str) -> StoredTensor:
    found, layout = loaded.scan, loaded.layout
    counts = found.tensor.entries, (found.sample or found.tensor).entries
    aside = loaded.absent, loaded.duplicates, loaded.skipped
    return StoredTensor(
        layout.shape, layout.names, *counts, sampler.p, sampler.seed, engine, *aside, loaded.notes
    )
