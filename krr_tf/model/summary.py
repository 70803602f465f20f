"""What a model or a data set holds, as plain values that JSON can take."""

from typing import Any

import numpy as np

from krr_tf.acoustics.free_field import choose_sound_speed
from krr_tf.acoustics.geometry import radius
from krr_tf.acoustics.groups import regions_of
from krr_tf.calibration.findings import describe_calibration
from krr_tf.calibration.search import as_found, examine
from krr_tf.fullband.record import FullBand, Room
from krr_tf.measurements.checks.diagnosis import resolvable_frequency
from krr_tf.measurements.records import Data, ImpulseResponses, channel_count
from krr_tf.measurements.room_acoustics import QUANTITIES
from krr_tf.measurements.spectra import band_edge
from krr_tf.model.record import Model, Place
from krr_tf.model.usable import has_fixed_sources, is_room_wide, usable_at, usable_range

UNKNOWN = "too few positions can be left out, or they cannot tell the field from noise"


def summarize(
    subject: Model | Data, *, sound_speed: float | None = None, temperature: float | None = None
) -> dict[str, Any]:
    """What `krr-tf inspect` prints. The sound speed and temperature apply to data alone.

    Count the measurements, and ask a model which error it expects at new positions:

    >>> import krr_tf
    >>> train, _ = krr_tf.simulate([300], sources=16, receivers=16, max_order=3)
    >>> krr_tf.summarize(train)["measured_pairs"]
    256
    >>> summary = krr_tf.summarize(krr_tf.fit(train, kernel="uniform"))
    >>> summary["frequencies"], summary["expected_nmse_db"][0] < -10
    ([300.0], True)
    """
    if isinstance(subject, Model):
        return _of_model(subject)
    return _of_data(subject, choose_sound_speed(subject.sound_speed, sound_speed, temperature))


def _regions(subject: Model | Data) -> dict[str, Any]:
    result: dict[str, Any] = {"sources_known": subject.sources_known}
    result["microphone"] = subject.microphone or "omni"
    for name, positions in {"source": subject.sources, "receiver": subject.receivers}.items():
        result[f"{name}s"] = len(positions)
        result[f"{name}_center"] = positions.mean(0).tolist()
        result[f"{name}_radius"] = radius(positions)
    return result


def _of_data(data: Data, sound_speed: float) -> dict[str, Any]:
    calibration, diagnosis = examine(data, sound_speed)
    limit = resolvable_frequency(data := as_found(data, calibration), sound_speed)
    own: dict[str, Any]
    if isinstance(data, ImpulseResponses):
        own = {"kind": "impulse responses", "sample_rate": data.sample_rate}
        own |= {
            "length": data.rir.shape[-1],
            "latency_samples": diagnosis.latency * data.sample_rate,
            "sweep": data.sweep and data.sweep._asdict() | {"band": list(data.sweep.band)},
        }
    else:
        own = {"kind": "transfer functions", "frequencies": data.frequencies.tolist()}
    return {
        **own,
        **_regions(data),
        "channels": channel_count(data),
        "zones": _zones(data, None),
        "measured_pairs": int(diagnosis.measured.sum()),
        "sound_speed": sound_speed,
        "resolvable_frequency": limit if np.isfinite(limit) else None,
        "calibration": describe_calibration(calibration),
        "notes": [*data.notes, *diagnosis.notes],
        "warnings": list(diagnosis.warnings),
    }


def _of_model(model: Model) -> dict[str, Any]:
    from krr_tf.kernels.base import describe  # TensorFlow, which inspecting data does without
    from krr_tf.kernels.specular import DIFFUSE

    solutions, frequencies, numbers = model.solutions, model.frequencies, model.band_numbers()
    specular = "specular" in model.settings.parts
    bands = [
        {
            "frequency_range": frequencies[numbers == number][[0, -1]].tolist(),
            "reg": band.reg,
            "steps": max(len(band.losses) - 1, 0),
            "converged": band.converged,
            "directivity": band.directivity,
            "initial_loss": float(band.losses[0]) if len(band.losses) else None,
            "final_loss": float(band.losses.min()) if len(band.losses) else None,
            **{
                name: np.asarray(x).tolist()
                for name, x in ((DIFFUSE if specular else {}) | describe(band.kernel)).items()
            },
        }
        for number, band in enumerate(model.bands)
    ]
    noise = (10 * np.log10(s.powers.background / (s.powers.total or 1) + 1e-20) for s in solutions)
    result = {
        "kind": "model",
        "kernel": model.settings.kernel,
        "settings": model.settings.as_json,
        "data": model.origin,
        **_regions(model),
        "sound_speed": model.sound_speed,
        "room_axes": None if model.axes is None else model.axes.tolist(),
        "walls": None if model.walls is None else model.walls.tolist(),
        "frequencies": frequencies.tolist(),
        "loudspeaker": _loudspeaker(model),
        "fixed_sources": has_fixed_sources(model),
        **_figures(model),
        "zones": _zones(model, model.figures.zones_db),
        "room_wide": is_room_wide(model),
        "room_parameters": model.full_band and _room(model.full_band.levels.room),
        "noise_db": model.between_subbands(noise).tolist(),
        "scattered_share": [bands[number]["scattered_share"] for number in numbers]
        if specular
        else None,
        "solvers": sorted({s.solver for s in solutions}),
        "bands": bands,
        "calibration": describe_calibration(model.calibration)
        if model.settings.calibrate == "auto"
        else None,
        "notes": list(model.notes),
        "warnings": list(model.warnings),
    }
    if timing := model.timing:
        result |= {"sample_rate": timing.sample_rate, "length": timing.length}
        result |= {"latency_samples": timing.latency * timing.sample_rate}
        if model.bins is not None:
            result["band_edge"] = [band_edge(frequencies)[1], float(frequencies[-1])]
            result["frames"] = _frames(model, model.padding * timing.length / timing.sample_rate)
            result["full_band"] = model.full_band and _full_band(
                model.full_band, timing.sample_rate
            )
    return result


def _loudspeaker(model: Model) -> dict[str, Any] | None:
    """Its learned pattern, as levels over that along its axis."""
    if not (polar := model.solved_on.polars.sources) or not polar.order:
        return None
    degrees = np.arange(0, 181, 30)
    sizes = np.abs(np.polynomial.legendre.legval(np.cos(np.radians(degrees)), polar.gains.T)) + 1e-9
    return {
        "frequencies": (polar.knots * model.sound_speed / (2 * np.pi)).tolist(),
        "degrees": degrees.tolist(),
        "level_db": (20 * np.log10(sizes / sizes[:, :1])).tolist(),
    }


def _figures(model: Model) -> dict[str, Any]:
    """What is unknown is None."""
    result: dict[str, Any] = {}
    for place, name in zip(Place, ("", "_receiver", "_source"), strict=True):
        expected, left_out = model.expected_nmse_db(place), model.left_out_nmse_db(place)
        result[f"usable{name}_range"] = usable_at(model, place)
        for kind, values in {"expected": expected, "left_out": left_out}.items():
            result[f"{kind}{name}_nmse_db"] = _listed(values)
    return result


def _listed(values: np.ndarray) -> list[float | None]:
    return [None if x != x else x for x in values.tolist()]


def _zones(subject: Model | Data, errors_db: np.ndarray | None) -> list[dict[str, Any]]:
    """The receivers' zones if there are several, with a model's `errors_db` [B, Z] in each."""
    rig = subject.rig if isinstance(subject, Model) else None
    positions, polar = (
        (rig.grid.receivers, rig.polars.receivers) if rig else (subject.receivers, None)
    )
    zones = regions_of(positions)
    result: list[dict[str, Any]] = [
        {
            "receivers": len(set(polar.stations[own])) if polar else len(own),
            "center": positions[own].mean(0).tolist(),
            "radius": radius(positions[own]),
        }
        for own in zones
    ]
    if isinstance(subject, Model):
        whole = subject.expected_nmse_db(Place.RECEIVER)
        for number, zone in enumerate(result):
            own = whole
            if errors_db is not None:
                stated = subject.swept & np.isfinite(whole)
                own = np.where(stated, subject.between_subbands(errors_db[:, number]), whole)
            zone["expected_receiver_nmse_db"] = _listed(own)
            zone["usable_receiver_range"] = usable_range(
                subject.frequencies, own, subject.figures.quorum
            )
    return result if len(zones) > 1 else []


def _full_band(stored: FullBand, sample_rate: float) -> dict[str, Any]:
    pairs, frames, hop = stored.rest.shape
    owners = stored.reflections.owners
    return {
        "pairs": pairs,
        "reflections": round(np.sum(owners < 0) + np.sum(owners >= 0) / (stored.owners.max() + 1)),
        "until_s": (stored.start + frames * hop) / sample_rate,
    }


def _room(room: Room) -> dict[str, Any]:
    """Errors at left-out positions, laid out as `Evaluation.octaves`."""
    sides: list[dict[str, Any]] = [{}, {}]
    for name, errors in zip(QUANTITIES, room.errors, strict=True):
        for side, own in zip(sides, map(_listed, errors), strict=True):
            side[name.replace("_s", "_percent")] = own[0] if name == "sti" else own
    return {"frequencies": room.centres.tolist(), "model": sides[0], "nearest": sides[1]}


def _frames(model: Model, duration: float) -> dict[str, Any]:
    """A frame is two hops long."""
    counts, early = [subband.frames for subband in model.subbands], model.early
    return {
        "frequencies": model.frequencies[model.centres].tolist(),
        "hop_s": [duration / count for count in counts],
        "early_times_s": (duration * early.frames / counts[-1]).tolist() if early else [],
        "early_from_hz": float(model.frequencies[model.centres[early.first]]) if early else None,
    }
