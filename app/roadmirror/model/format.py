"""A model as a folder of files, and back.

``manifest.json`` holds the format's version, the small values and a SHA-256 of each other file:
``network.parquet``, ``profiles.npy`` (memory-mapped when read) and ``arrays.npz``.
"""

import hashlib
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from roadmirror import __version__
from roadmirror.errors import ModelError
from roadmirror.ising.encoding import Decoding, Encoding
from roadmirror.ising.graph import IsingGraph
from roadmirror.model.calendar import Calendar
from roadmirror.model.memory import Fading
from roadmirror.model.methods import FadingMirror, Method, PaperMirror
from roadmirror.model.model import Model
from roadmirror.model.profiles import Profiles
from roadmirror.model.readout import Readout
from roadmirror.network.segments import Network

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
_FILES = ("network.parquet", "profiles.npy", "arrays.npz")
_REMEDY = (
    "Restore it from a backup, choose another version with `roadmirror models use`, "
    "or calibrate again."
)


def write_model(model: Model, folder: Path) -> str:
    """Fill an empty folder, and return a digest of the whole model."""
    arrays: dict[str, Any] = {
        "free_flow_s": model.free_flow_s.astype(np.float32),
        "persistence": model.persistence.astype(np.float32),
        "edges": model.graph.edges,
        "couplings": model.graph.couplings,
    }
    method: dict[str, Any] = {"name": model.method.name}
    if isinstance(model.method, FadingMirror):
        readout = model.method.readout
        method |= {"fading": asdict(model.method.fading), "layers": len(readout.weights)}
        arrays |= {f"weights_{layer}": array for layer, array in enumerate(readout.weights)}
        arrays |= {f"biases_{layer}": array for layer, array in enumerate(readout.biases)}
    else:
        method |= asdict(model.method)
    model.network.segments.write_parquet(folder / "network.parquet")
    np.save(folder / "profiles.npy", model.profiles.table)
    np.savez(folder / "arrays.npz", **arrays)
    manifest = {
        "format_version": FORMAT_VERSION,
        "written_by": f"roadmirror {__version__}",
        "calendar": asdict(model.calendar),
        "method": method,
        "error_correlation": model.error_correlation,
        "summary": model.summary,
        "files": {name: _file_digest(folder / name) for name in _FILES},
    }
    digest = _manifest_digest(manifest)
    (folder / MANIFEST).write_text(json.dumps(manifest | {"sha256": digest}, indent=2) + "\n")
    return digest


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest: dict[str, Any] = json.loads((folder / MANIFEST).read_bytes())
        newer = manifest["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError):
        raise _damaged(folder, f"its {MANIFEST} cannot be read") from None
    if newer:
        raise ModelError(
            f"The model {folder} has format {manifest['format_version']}, and this release reads "
            f"up to {FORMAT_VERSION}. Upgrade roadmirror, or calibrate again with this release.",
            "newer_model",
        )
    if manifest.pop("sha256", None) != _manifest_digest(manifest):
        raise _damaged(folder, f"its {MANIFEST} does not match its checksum")
    return manifest


def read_model(folder: Path) -> Model:
    manifest = read_manifest(folder)
    for name in _FILES:
        try:
            digest = _file_digest(folder / name)
        except OSError as error:
            raise _damaged(folder, f"{name} cannot be read ({error.strerror})") from None
        if digest != manifest["files"][name]:
            raise _damaged(folder, f"{name} does not match its checksum")
    network = Network(pl.read_parquet(folder / "network.parquet", glob=False))
    with np.load(folder / "arrays.npz") as stored:
        arrays = dict(stored)
    calendar = manifest["calendar"]
    return Model(
        network=network,
        calendar=Calendar(calendar["timezone"], calendar["slot_ms"], tuple(calendar["weekend"])),
        profiles=Profiles(np.load(folder / "profiles.npy", mmap_mode="r")),
        free_flow_s=arrays["free_flow_s"],
        persistence=arrays["persistence"],
        graph=IsingGraph(len(network), arrays["edges"], arrays["couplings"]),
        method=_read_method(manifest["method"], arrays),
        error_correlation=tuple(manifest["error_correlation"]),
        summary=manifest["summary"],
        version=folder.name,
    )


def _read_method(method: dict[str, Any], arrays: dict[str, np.ndarray]) -> Method:
    if method["name"] == PaperMirror.name:
        return PaperMirror(Encoding(method["encoding"]), Decoding(method["decoding"]))
    weights, biases = (
        tuple(arrays[f"{kind}_{layer}"] for layer in range(method["layers"]))
        for kind in ("weights", "biases")
    )
    return FadingMirror(Fading(**method["fading"]), Readout(weights, biases))


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _manifest_digest(manifest: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest()


def _damaged(folder: Path, cause: str) -> ModelError:
    return ModelError(f"The model {folder} is damaged: {cause}. {_REMEDY}", "damaged_model")
