"""An orthogonal wavelet transform of any length, along an array's last axis.

Each level turns the first n values into n // 2 approximations and then n // 2 details. If n is odd,
its last value stays where it is. Padding it would add energy that the signal does not have.
"""

from typing import Any

import numpy as np

from mach_spark.errors import InputError


def _pywt() -> Any:
    import pywt  # Only jobs with wavelets pay for loading it.

    return pywt


def check_wavelet(name: str) -> None:
    pywt = _pywt()
    if not any(name in pywt.wavelist(family) for family in ("haar", "db", "sym", "coif")):
        raise InputError(
            f"`--wavelet` takes an orthogonal wavelet: haar, or one of the families db, sym and "
            f"coif, such as db4; not {name!r}"
        )


def level_lengths(length: int, name: str) -> list[int]:
    """How many details each level has, finest first."""
    halves, shortest = [], _pywt().Wavelet(name).dec_len
    while length >= shortest:
        halves.append(length := length // 2)
    return halves


def forward(signals: np.ndarray, name: str) -> np.ndarray:
    pywt, out = _pywt(), np.array(signals, float, order="C")
    for half in level_lengths(out.shape[-1], name):
        out[..., : 2 * half] = np.concatenate(
            pywt.dwt(out[..., : 2 * half], name, "periodization"), axis=-1
        )
    return out


def inverse(coefficients: np.ndarray, name: str) -> np.ndarray:
    pywt, out = _pywt(), np.array(coefficients, float, order="C")
    for half in reversed(level_lengths(out.shape[-1], name)):
        parts = out[..., :half], out[..., half : 2 * half]
        out[..., : 2 * half] = pywt.idwt(*parts, name, "periodization")
    return out
