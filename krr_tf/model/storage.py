"""A model on disk: `manifest.json`, to be read by people, and `model.npz`, which holds it all.

`model.npz` has one flat array for each dtype, and JSON that rebuilds the records from them. An
array in single precision is stored in half precision where that loses nothing.
The names of the records and of their fields are therefore the format: to change one, raise
FORMAT_VERSION and bring the earlier records up to date in `migration`.
"""

import json
import warnings
import zipfile
from collections import defaultdict
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from krr_tf import __version__
from krr_tf.acoustics.geometry import Grid, Pairs
from krr_tf.acoustics.polar import Polar, Polars, Rig
from krr_tf.calibration.record import Calibration, Errors, Flaws
from krr_tf.errors import KrrError, KrrWarning
from krr_tf.formats.files.atomic import atomic_file, refuse_existing
from krr_tf.fullband.record import (
    Direct,
    Energies,
    FullBand,
    Levels,
    Reflections,
    Regression,
    Room,
    Sample,
)
from krr_tf.kernels.catalog import RECORDS
from krr_tf.kernels.own import is_own, own_record
from krr_tf.model.folder import ARRAYS, MANIFEST, UNFINISHED, locked, refuse_foreign
from krr_tf.model.migration import migrated
from krr_tf.model.record import (
    Band,
    Early,
    Figures,
    Kept,
    Model,
    Powers,
    Solution,
    Timing,
    Validation,
    Variances,
)
from krr_tf.model.summary import summarize
from krr_tf.settings import Settings
from krr_tf.system.precision import as_halves, from_halves

FORMAT_VERSION = 6
_RECORDS: tuple[type, ...] = (*RECORDS, Model, Settings, Band, Variances, Solution, Timing, Kept)
_RECORDS += (Calibration, Flaws, Errors, Grid, Early, Figures, FullBand, Direct, Reflections, Pairs)
_RECORDS += (Powers, Validation, Levels, Sample, Energies, Room, Regression, Polar, Polars, Rig)


def save(model: Model, path: str | PathLike[str], *, overwrite: bool = False) -> None:
    """Write `model` as the folder `path`.

    >>> from pathlib import Path
    >>> import krr_tf
    >>> train, _ = krr_tf.simulate([300], sources=16, receivers=16, max_order=3)
    >>> krr_tf.save(krr_tf.fit(train, kernel="uniform"), "model")
    >>> Path("model/manifest.json").is_file()
    True
    """
    folder = Path(path)
    if folder.exists():
        refuse_existing(folder, overwrite)
        refuse_foreign(folder)
    with locked(folder):
        write_model(folder, model, None)


def load(path: str | PathLike[str]) -> Model:
    """Read the model in the folder `path`.

    >>> import krr_tf
    >>> train, _ = krr_tf.simulate([300], sources=16, receivers=16, max_order=3)
    >>> _ = krr_tf.fit(train, kernel="uniform", out="model")
    >>> krr_tf.load("model").frequencies.tolist()
    [300.0]
    """
    folder = Path(path)
    unfinished = (folder / UNFINISHED).is_dir()
    if not (folder / MANIFEST).is_file():
        if unfinished:
            raise KrrError(f"{folder} holds an unfinished fit. Repeat its command with --resume.")
        cause = f"it has no {MANIFEST}" if folder.exists() else "it does not exist"
        raise KrrError(f"{folder} is not a model: {cause}. `krr-tf fit` writes one.")
    version = read_manifest(folder / MANIFEST).get("format_version")
    if version not in range(1, FORMAT_VERSION + 1):
        raise KrrError(
            f"{folder / MANIFEST} has format version {version}, and this krr-tf reads up to "
            f"{FORMAT_VERSION}. Upgrade krr-tf."
        )
    if unfinished:
        message = f"A fit that is to replace {folder} is unfinished: this is the earlier model."
        warnings.warn(message, KrrWarning, stacklevel=2)
    model = read_record(folder / ARRAYS)
    if not isinstance(model, Model):
        raise KrrError(f"{folder / ARRAYS} holds no model.")
    return model


def write_model(folder: Path, model: Model, run: dict[str, Any] | None) -> None:
    """The manifest comes last: a folder without one is not a model."""
    manifest = {"format_version": FORMAT_VERSION, "krr_tf_version": __version__}
    manifest |= {"run": run, **summarize(model)}
    with atomic_file(folder / MANIFEST, overwrite=True) as scratch:
        scratch.write_text(json.dumps(manifest, indent=1), encoding="utf-8")
        write_record(folder / ARRAYS, model)


def read_manifest(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise KrrError(f"{path} is damaged or unreadable: {error}.") from error


def write_record(path: Path, record: Any) -> None:
    """Store nested records of arrays and plain values, atomically."""
    pools: dict[str, list[np.ndarray]] = defaultdict(list)
    sizes: dict[str, int] = defaultdict(int)

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            flat, scaled = np.ravel(value), {}
            if flat.dtype in (np.float32, np.complex64) and (found := as_halves(flat)):
                flat, scaled = found[0], {"exponent": found[1], "dtype": flat.dtype.name}
            name, start = flat.dtype.name, sizes[flat.dtype.name]
            pools[name].append(flat)
            sizes[name] += flat.size
            return {"array": name, "start": start, "shape": value.shape, **scaled}
        if hasattr(value, "_asdict"):
            fields = {name: encode(item) for name, item in value._asdict().items()}
            own = {"module": type(value).__module__} if is_own(type(value)) else {}
            return {"record": type(value).__name__, "fields": fields, **own}
        if isinstance(value, tuple):
            return [encode(item) for item in value]
        return {"complex": [value.real, value.imag]} if isinstance(value, complex) else value

    structure = np.frombuffer(json.dumps(encode(record)).encode(), np.uint8)
    arrays: dict[str, Any] = {name: np.concatenate(pool) for name, pool in pools.items()}
    with atomic_file(path, overwrite=True) as scratch:
        np.savez(scratch, structure=structure, **arrays)


def read_record(path: Path, others: tuple[type, ...] = ()) -> Any:
    """The inverse of `write_record`. It builds only our records, `others` and imported kernels."""
    known = {record.__name__: record for record in (*_RECORDS, *others)}

    def decode(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(decode, value))
        if not isinstance(value, dict):
            return value
        if "array" in value:
            flat, size = arrays[value["array"]][value["start"] :], int(np.prod(value["shape"]))
            if "exponent" in value:
                halves = flat[: size * np.dtype(value["dtype"]).itemsize // 4]
                flat = from_halves(halves, value["exponent"], value["dtype"])
            return flat[:size].reshape(value["shape"])
        if "complex" in value:
            return complex(*value["complex"])
        fields = {key: decode(x) for key, x in value["fields"].items()}
        if "module" not in value:
            return migrated(known, value["record"], fields)
        if not (record := own_record(value["record"], value["module"], list(fields))):
            where = (
                "the script that fitted it" if value["module"] == "__main__" else value["module"]
            )
            raise KrrError(
                f"{path} holds the kernel {value['record']}({', '.join(fields)}), which {where} "
                "defines. Import that before loading it: a model never runs code. Its export "
                "needs no import."
            )
        return record(**fields)

    try:
        with path.open("rb") as stream:
            if not zipfile.is_zipfile(stream):
                raise ValueError("it is not a whole NPZ file")
            stream.seek(0)
            arrays = dict(np.load(stream, allow_pickle=False))
        return decode(json.loads(arrays["structure"].tobytes()))
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise KrrError(f"{path} is damaged or unreadable: {error}.") from error
