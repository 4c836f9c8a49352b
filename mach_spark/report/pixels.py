"""Images for the parts of a figure that have too many marks to draw one by one.

An image is an array of bytes with the shape (rows, columns, 4): red, green, blue and opacity.
"""

import base64
import struct
import zlib
from collections.abc import Sequence

import numpy as np

_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_DOT_OPACITY = 0.45
_RGBA = 6  # PNG's colour type


def shaded(fractions: np.ndarray, colours: Sequence[str]) -> np.ndarray:
    """Return the opaque pixels at some fractions of the way through colours such as "#2563a8"."""
    stops = np.array([list(bytes.fromhex(f"{colour[1:]}ff")) for colour in colours])
    places = np.linspace(0, 1, len(colours))
    channels = [np.interp(fractions, places, channel) for channel in stops.T]
    return np.stack(channels, axis=-1).round().astype(np.uint8)


def dotted(
    rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], colour: str
) -> np.ndarray:
    """Return a clear image with a translucent dot, three pixels wide, around each given pixel."""
    height, width = shape
    centres = np.bincount(rows * width + columns, minlength=height * width).reshape(shape)
    padded = np.pad(centres, 1)
    down = padded[:-2] + padded[1:-1] + padded[2:]
    layers = down[:, :-2] + down[:, 1:-1] + down[:, 2:]
    covered = layers > 0
    image = np.zeros((height, width, 4), np.uint8)
    image[covered] = shaded(np.zeros(1), [colour])
    image[covered, 3] = 255 * (1 - (1 - _DOT_OPACITY) ** layers[covered])
    return image


def png_address(image: np.ndarray) -> str:
    """Return a `data:` URL that holds an image as a PNG file."""
    height, width, _ = image.shape
    header = struct.pack(">IIBBBBB", width, height, 8, _RGBA, 0, 0, 0)
    rows = np.pad(image.reshape(height, -1), [(0, 0), (1, 0)])  # Each starts with filter type 0.
    chunks = [b"IHDR" + header, b"IDAT" + zlib.compress(rows.tobytes()), b"IEND"]
    file = _PNG_SIGNATURE + b"".join(map(_framed, chunks))
    return f"data:image/png;base64,{base64.b64encode(file).decode()}"


def _framed(chunk: bytes) -> bytes:
    """Put a chunk's type and data between the length of the data and the checksum of both."""
    return struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
