"""Making and saving pictures, with no screen and no change to Matplotlib's global state."""

import io
import os
import warnings
from typing import Any

from dvs_mpi._util.atomic import PathLike, is_stream, write_atomically
from dvs_mpi.errors import InputError, require

FORMATS = ("png", "pdf", "svg")
DOTS_PER_INCH = 130


def new_figure(inches: tuple[float, float]) -> Any:
    return require("matplotlib.figure", "plot", "drawing").Figure(inches, layout="constrained")


def save_figure(figure: Any, path: PathLike) -> None:
    """In the format that the name's ending asks for. A stream without one gets PNG."""
    kind = os.path.splitext(path)[1][1:].lower()
    if not kind and is_stream(path):
        kind = "png"
    if kind not in FORMATS:
        raise InputError(f"{path}: a picture's name must end in .{', .'.join(FORMATS)}")
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the index is drawn beside a name
        figure.savefig(content, format=kind, dpi=DOTS_PER_INCH)
    write_atomically(path, content.getvalue())
