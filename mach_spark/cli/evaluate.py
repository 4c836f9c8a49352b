from argparse import ArgumentParser
from typing import Any

from mach_spark import words
from mach_spark.api.evaluate import Evaluation, evaluate
from mach_spark.cli import shared
from mach_spark.decomposition.tucker.bound import Bound
from mach_spark.models.align import listed
from mach_spark.storage.stored_format import Header, to_record

REQUIRED = ("model", "data")
_KEYS = (
    "accuracy",
    "error",
    "norm",
    "entries",
    "absent",
    "duplicates",
    "skipped",
    "left_out",
    "unknown",
    "rmse",
    "mae",
    "factor_match",
)
_AGREEMENT_KEYS = ("mode", "rho", "angles")
_BOUND_KEYS = ("holds", "failures", "p", "smallest_p", "probability", "t", "error")


def configure(parser: ArgumentParser) -> None:
    shared.add_model(parser)
    shared.add_input(parser)
    parser.add_argument("--against", metavar="MODEL", help="compare the factors with this model's")
    parser.add_argument("--bound", action="store_true", help="work out the paper's Theorem 1")
    shared.add_reading(parser)
    shared.add_engine(parser)


def run(model: str, data: str, **options: Any) -> shared.Outcome:
    found = evaluate(model, data, **options)
    rows = [
        ("accuracy", f"{found.accuracy:.4f} (error {found.error:.5g}, norm {found.norm:.5g})"),
        ("errors", f"RMSE {found.rmse:.5g}, MAE {found.mae:.5g} for an entry, in the data's units"),
        ("entries", shared.counted(found.entries, found.absent, found.duplicates, found.skipped)),
    ]
    if found.unknown:
        rows.append(
            ("unknown", f"{listed(found.unknown)}; their {found.left_out:,} entries are left out")
        )
    for number, mode in enumerate(found.against or ()):
        angles = words.some([f"{angle:.1f}" for angle in mode.angles], 8)
        text = f"{mode.mode}: rho {mode.rho:.4f}; subspace angles {angles} degrees"
        rows.append(("" if number else "against", text))
    if found.factor_match is not None:
        rows.append(("match", f"factor match score {found.factor_match:.4f}, where 1 is the same"))
    if found.bound is not None:
        rows += _bound(found.bound, found.norm)
    return shared.Outcome(_record(found), [f"{model} on {data}", *shared.aligned(rows)])


def _record(found: Evaluation) -> Header:
    modes = found.against
    against = None if modes is None else [to_record(mode, _AGREEMENT_KEYS) for mode in modes]
    bound = found.bound and to_record(found.bound, _BOUND_KEYS)
    return to_record(found, _KEYS) | {"against": against, "bound": bound}


def _bound(bound: Bound, norm: float) -> list[tuple[str, str]]:
    verdict = "its conditions fail, so t is no guarantee here:"
    if bound.holds:
        verdict = (
            f"its conditions hold: the error is within t with probability {bound.probability:.6f}"
        )
    return [
        ("Theorem 1", verdict),
        *(("", f"- {failure}") for failure in bound.failures),
        ("smallest p", f"{bound.smallest_p:.3g}"),
        ("t", f"{bound.t:.5g}, or {bound.t / norm:.3g} times the norm"),
        ("actual", f"{bound.error:.5g}, the error of MACH-HOSVD at p = {bound.p:g}"),
    ]
