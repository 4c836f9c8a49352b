from argparse import ArgumentParser
from typing import Any

from mach_spark import words
from mach_spark.api.decompose import decompose
from mach_spark.cli import shared
from mach_spark.cli.held_out import held_out_rows
from mach_spark.models.base import Model, stored_bytes
from mach_spark.models.fit import Fit
from mach_spark.tensor.geometry import FLOAT

REQUIRED = ("data", "output")
_MOST_SHARES = 8
_QUANTIZED = "quantized-tucker"


def configure(parser: ArgumentParser) -> None:
    shared.add_input(parser)
    shared.add_output(parser, "MODEL", "the directory to write")
    add = parser.add_argument
    add(
        "--ranks",
        metavar="4,4,4",
        help="one for each mode, one for all, or by name as in host=4,time=8; 'all' leaves a mode "
        "uncompressed (default: auto, which keeps what stands out from the noise)",
    )
    add("--kind", metavar="tucker|cp", help="for CP, --ranks is one number (default: tucker)")
    add("--non-negative", action="store_true", help="components that only add up, for either kind")
    add("--wavelet", metavar="haar|db4", help="keep only the large wavelet coefficients of time")
    add("--max-error", metavar="E", help="reach this relative error, by the ranks or the wavelets")
    add("--quantize", action="store_true", help="store the fewest bytes that keep --max-error")
    shared.add_sampling(parser, "0.1, or less to start a large tensor; 1 is the exact method")
    add("--method", metavar="refined|hooi|hosvd", help="hooi and hosvd are MACH as published")
    add("--missing", metavar="zero|ignore", help="what absent cells mean (default: zero)")
    add(
        "--penalty",
        metavar="auto|X",
        help="with --missing ignore: how hard to shrink the model (default: auto, the best on "
        "held-out cells)",
    )
    add(
        "--max-scans", metavar="N", help="of the data (default: 10 for Tucker); 1 gives an estimate"
    )
    add("--svd", metavar="auto|mllib", help="mllib forces Spark's distributed computeSVD")
    add("--mode-product", metavar="auto|join", help="join forces keyed joins with reduceByKey")
    add("--no-detector", action="store_true", help="do not learn what is normal, for `score`")
    shared.add_table(parser)
    shared.add_engine(parser)


def run(data: str, output: str, no_detector: bool = False, **options: Any) -> shared.Outcome:
    model = decompose(data, output=output, detector=not no_detector, **options)
    return shared.Outcome(record(model) | {"output": output}, [f"Wrote {output}", *summary(model)])


def record(model: Model) -> dict[str, Any]:
    shares = zip(model.component_energies(), model.matrices, strict=True)
    return {
        "kind": model.kind,
        "non_negative": model.non_negative,
        "shape": model.shape,
        "modes": model.modes,
        "ranks": model.ranks,
        **model.fit.to_json(),
        **model.fit.later_fields(),
        "weights": model.weights.tolist() if model.kind == "cp" else None,
        "compression": model.compression(),
        "stored_bytes": stored_bytes(model) if model.kind == _QUANTIZED else None,
        "energy": [None if matrix is None else share.tolist() for share, matrix in shares],
    }


def summary(model: Model) -> list[str]:
    fit = model.fit
    accuracy = f"{fit.accuracy:.4f}"
    if fit.interval:
        accuracy += f" (an estimate; likely {fit.interval[0]:.3f} to {fit.interval[1]:.3f})"
    accuracy += " (an estimate)" * (fit.estimated and not fit.interval)
    accuracy += ", on the present cells" * (fit.missing == "ignore")
    accuracy += ", in standardized units" * (model.layout.scaling is not None)
    sampled = "exact" if fit.p == 1 else f"p = {fit.p:g}, seed {fit.seed}, {fit.sampled:,} sampled"
    scans = words.plural(fit.scans, "scan") + f" and {fit.setup_scans} to set up" * (
        fit.setup_scans > 0
    )
    is_cp = model.kind == "cp"  # whose modes share their components
    ranks = words.dims(model.ranks[:1] if is_cp else model.ranks)
    rows = [
        ("tensor", shared.described(model.shape, model.modes)),
        ("entries", shared.counted(fit.entries, fit.absent, fit.duplicates, fit.skipped)),
        ("kind", model.title),
        ("ranks", f"{ranks} ({model.compression():,.1f} entries for each number kept)"),
        ("method", f"{fit.method}, {sampled}"),
        ("accuracy", accuracy),
        *held_out_rows(fit),
        *_consistency_rows(fit),
        *_quantized_rows(model),
        ("work", f"{scans}, {fit.seconds:.1f} s, {fit.engine} engine"),
    ]
    heading = "energy"
    names = ["components"] if is_cp else model.modes
    for name, shares, matrix in zip(
        names, model.component_energies(), model.matrices, strict=False
    ):
        if matrix is not None:
            listed = words.some([f"{100 * share:.3g}%" for share in shares], _MOST_SHARES)
            rows.append((heading, f"{name}: {listed}"))
            heading = ""
    return [*shared.aligned(rows), *shared.noted(fit.notes)]


def _consistency_rows(fit: Fit) -> list[tuple[str, str]]:
    if fit.core_consistency is None:
        return []
    return [("core", f"consistency {words.consistency(fit.core_consistency)}, where 100 is best")]


def _quantized_rows(model: Model) -> list[tuple[str, str]]:
    if model.kind != _QUANTIZED:
        return []
    fit = model.fit
    nbytes = stored_bytes(model)
    largest = f"{fit.largest_error:.4g} in the data's units"
    if fit.largest_error_is_bound:
        largest = f"at most {largest}; the absent cells are too many to search"
    rows = [("worst cell", f"off by {largest}"), ("on disk", f"{nbytes:,} bytes")]
    if fit.input_bytes is not None:
        rows.append(("", _against(nbytes, fit.input_bytes, "the input's files")))
    return [*rows, ("", _against(nbytes, FLOAT * fit.entries, "the values as float64"))]


def _against(nbytes: int, other: int, what: str) -> str:
    if nbytes > other:
        return f"{nbytes / other:,.1f} times larger than {what} ({other:,} bytes)"
    return f"{other / nbytes:,.1f} times smaller than {what} ({other:,} bytes)"
