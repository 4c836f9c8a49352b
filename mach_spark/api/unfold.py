"""Hand a tensor's unfoldings to MLlib."""

import math
from typing import Any, Unpack

from mach_spark.decomposition.sample_size import choose_p, guessed_ranks
from mach_spark.distributed.matrix import unfolding
from mach_spark.distributed.scan import ScanOptions
from mach_spark.engine.spark.session import active_session
from mach_spark.errors import InputError
from mach_spark.ingest.load import load_tensor
from mach_spark.ingest.open import open_tensor
from mach_spark.options.checks import from_keywords, parse_switch, whole_number
from mach_spark.options.fit import SampleOptions
from mach_spark.options.keywords import TableKeywords, documented
from mach_spark.options.run import RunOptions
from mach_spark.options.table import TableOptions
from mach_spark.runtime import is_spark_frame, start_runtime
from mach_spark.tensor.geometry import MAX_MODE_LENGTH
from mach_spark.tensor.sampling import HashSampler


@documented
def unfold(
    data: Any,
    mode: int | str,
    *,
    transpose: bool = False,
    p: float | str | None = None,
    seed: int | None = 0,
    **options: Unpack[TableKeywords],
) -> Any:
    """An unfolding as MLlib's IndexedRowMatrix, in the running Spark session.

    Parameters
    ----------
    data
        As for `decompose`.
    mode
        A name, or a number from 0. Its indices are the rows. The columns run over the other modes,
        the earliest fastest.
    transpose
        Put the mode in the columns, of which MLlib wants few.
    p
        Unfold MACH's sample with this probability, in place of the whole tensor.
    seed
        Of the sample.

    Examples
    --------
    >>> matrix = mach_spark.unfold(np.ones((4, 5, 6)), 0, transpose=True)
    >>> matrix.numRows(), matrix.numCols()
    (30, 4)
    """
    table, sampling = from_keywords(TableOptions, options), from_keywords(SampleOptions, locals())
    transpose = parse_switch(transpose, "transpose")
    if not is_spark_frame(data) and active_session() is None:
        raise InputError("unfold needs a running SparkSession, in which the matrix will live")
    from mach_spark.engine.spark.mllib import indexed_row_matrix

    with (
        start_runtime(RunOptions(engine="spark"), data) as runtime,
        open_tensor(runtime, data, table) as source,
    ):
        shape = source.layout.shape
        mode = (
            source.layout.mode(mode)
            if isinstance(mode, str)
            else whole_number(mode, "mode", 0, len(shape) - 1)
        )
        columns = [mode] if transpose else [other for other in range(len(shape)) if other != mode]
        width = math.prod(shape[own] for own in columns)
        if width > MAX_MODE_LENGTH or math.prod(shape) // width >= 2**63:
            advice = "" if transpose else "; try transpose=True"
            raise InputError(f"MLlib allows 2^31 columns and 2^63 rows, and this has more{advice}")
        share = choose_p(
            runtime.engine, sampling.p or 1.0, shape, guessed_ranks(shape), source.cells, False
        )
        scan_options = ScanOptions(HashSampler(share, sampling.seed) if share < 1 else None)
        found = load_tensor(runtime.engine, source, scan_options).scan
        matrix = unfolding(found.sample or found.tensor, columns, numbered=True)
        with matrix.rows() as rows:
            return indexed_row_matrix(rows, (matrix.height, matrix.width))
