"""A model as a folder of files, and back.

``manifest.json`` holds the format's version, the small values and a SHA-256 of each other file:
``network.parquet``, ``arrays.npz``, and the two tables that are memory-mapped when read,
``profiles.npy`` and ``means.npy``. Format 1 has no means, holidays or anything else of a fleet, as
a model with no history has none in format 2, so one reader serves both.
"""

import hashlib
import json
from dataclasses import asdict
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from roadmirror import __version__
from roadmirror.errors import ModelError
from roadmirror.ising.encoding import Decoding, Encoding
from roadmirror.ising.graph import IsingGraph
from roadmirror.model.calendar import Calendar
from roadmirror.model.delays import DelayModel
from roadmirror.model.means import Means
from roadmirror.model.memory import Fading
from roadmirror.model.methods import FadingMirror, Method, PaperMirror
from roadmirror.model.model import Model
from roadmirror.model.perceptron import Perceptron
from roadmirror.model.profiles import Profiles
from roadmirror.model.readout import Readout
from roadmirror.model.trips import TripFactors, TripModel
from roadmirror.model.turns import Turns
from roadmirror.network.segments import Network

FORMAT_VERSION = 2
MANIFEST = "manifest.json"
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
        **_fleet_arrays(model),
    }
    method: dict[str, Any] = {"name": model.method.name}
    if isinstance(model.method, FadingMirror):
        method["fading"] = asdict(model.method.fading)
        arrays |= _layers(model.method.readout.perceptron, "")
    else:
        method |= asdict(model.method)
    model.network.segments.write_parquet(folder / "network.parquet")
    np.save(folder / "profiles.npy", model.profiles.table)
    if model.means is not None:
        np.save(folder / "means.npy", model.means.table)
    np.savez(folder / "arrays.npz", **arrays)
    holidays = [date.fromordinal(day).isoformat() for day in sorted(model.calendar.holidays)]
    manifest = {
        "format_version": FORMAT_VERSION,
        "written_by": f"roadmirror {__version__}",
        "calendar": asdict(model.calendar) | {"holidays": holidays},
        "method": method,
        "error_correlation": model.error_correlation,
        "summary": model.summary,
        "files": {path.name: _file_digest(path) for path in sorted(folder.iterdir())},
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
    for name in manifest["files"]:
        try:
            digest = _file_digest(folder / name)
        except OSError as error:
            raise _damaged(folder, f"{name} cannot be read ({error.strerror})") from None
        if digest != manifest["files"][name]:
            raise _damaged(folder, f"{name} does not match its checksum")
    network = Network(pl.read_parquet(folder / "network.parquet", glob=False))
    with np.load(folder / "arrays.npz") as stored:
        arrays = dict(stored)
    return Model(
        network=network,
        calendar=read_calendar(manifest),
        profiles=Profiles(np.load(folder / "profiles.npy", mmap_mode="r")),
        free_flow_s=arrays["free_flow_s"],
        persistence=arrays["persistence"],
        graph=IsingGraph(len(network), arrays["edges"], arrays["couplings"]),
        method=_read_method(manifest["method"], arrays),
        error_correlation=tuple(manifest["error_correlation"]),
        summary=manifest["summary"],
        version=folder.name,
        **_fleet_members(folder, arrays),
    )


def read_calendar(manifest: dict[str, Any]) -> Calendar:
    stored = manifest["calendar"]
    holidays = frozenset(date.fromisoformat(day).toordinal() for day in stored.get("holidays", ()))
    return Calendar(stored["timezone"], stored["slot_ms"], tuple(stored["weekend"]), holidays)


def _fleet_arrays(model: Model) -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    if means := model.means:
        arrays |= {"visits": means.visits, "scale_profile": means.scale_profile}
    for prefix, part in (("turn_", model.learnt_turns), ("delay_", model.learnt_delays)):
        if part:
            arrays |= {prefix + name: value for name, value in asdict(part).items()}
    if trips := model.trips:
        arrays |= {f"factor_{name}": value for name, value in asdict(trips.factors).items()}
        arrays |= {"trip_limits": trips.limits, "trip_detour": trips.detour}
        arrays |= _layers(trips.perceptron, "trip_")
    return arrays


def _fleet_members(folder: Path, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    def named(prefix: str) -> dict[str, Any]:
        return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}

    members: dict[str, Any] = {}
    if "visits" in arrays:
        table = np.load(folder / "means.npy", mmap_mode="r")
        members["means"] = Means(table, arrays["visits"], arrays["scale_profile"])
    if turns := named("turn_"):
        members["learnt_turns"] = Turns(**turns)
    if delays := named("delay_"):
        members["learnt_delays"] = DelayModel(**delays)
    if factors := named("factor_"):
        members["trips"] = TripModel(
            TripFactors(**factors),
            arrays["trip_limits"],
            _read_layers(arrays, "trip_"),
            arrays["trip_detour"],
        )
    return members


def _layers(perceptron: Perceptron, prefix: str) -> dict[str, Any]:
    return {
        f"{prefix}{kind}_{layer}": array
        for kind, layers in asdict(perceptron).items()
        for layer, array in enumerate(layers)
    }


def _read_layers(arrays: dict[str, np.ndarray], prefix: str) -> Perceptron:
    layers = range(sum(name.startswith(f"{prefix}weights_") for name in arrays))
    weights, biases = (
        tuple(arrays[f"{prefix}{kind}_{layer}"] for layer in layers)
        for kind in ("weights", "biases")
    )
    return Perceptron(weights, biases)


def _read_method(method: dict[str, Any], arrays: dict[str, np.ndarray]) -> Method:
    if method["name"] == PaperMirror.name:
        return PaperMirror(Encoding(method["encoding"]), Decoding(method["decoding"]))
    return FadingMirror(Fading(**method["fading"]), Readout(_read_layers(arrays, "")))


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _manifest_digest(manifest: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest()


def _damaged(folder: Path, cause: str) -> ModelError:
    return ModelError(f"The model {folder} is damaged: {cause}. {_REMEDY}", "damaged_model")
