"""The engine's caches as bytes. They belong to one model, and the log can always rebuild them."""

import io
import zipfile

import numpy as np
from numpy.typing import ArrayLike

from roadmirror.errors import StateError
from roadmirror.model.model import Model


def pack(model: Model, format_version: int, **arrays: ArrayLike) -> bytes:
    """A NumPy archive, whose members each carry a CRC."""
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, format=format_version, model=model.version, **arrays)
    return buffer.getvalue()


def unpack(model: Model, format_version: int, data: bytes) -> dict[str, np.ndarray]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            arrays = {
                name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)))
                for name in archive.namelist()
            }
        version, owner = arrays.pop("format"), arrays.pop("model")
    except Exception as error:  # damage surfaces as errors of zipfile, zlib, struct and NumPy
        raise StateError("The saved engine state is damaged.", "damaged_cache") from error
    if version != format_version or owner != model.version:
        raise StateError(
            f"The saved engine state is of model {owner} in format {version}.", "other_model"
        )
    return arrays
