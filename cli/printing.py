"""Results as text, on standard output."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    import numpy as np

    from krr_tf import RoomParameters

Column: TypeAlias = "Sequence[float] | np.ndarray"

_ROWS = 48  # a longer table is pooled
_ZONES = 4  # that get a column each


def print_json(values: dict[str, Any]) -> None:
    from krr_tf.formats.json_text import json_text

    print(json_text(values))


def print_table(frequencies: Column, columns: Mapping[str, Column]) -> None:
    """One row a frequency or, for many, the medians over 16 bands."""
    count = len(frequencies)
    rows = count if count <= _ROWS else 16
    print(f"{'Hz':>13}", *columns, sep="  ")
    for row in range(rows):
        first, stop = row * count // rows, (row + 1) * count // rows
        label = f"{frequencies[first]:.6g}"
        if rows < count:
            label = f"{_hertz(frequencies[first])}-{_hertz(frequencies[stop - 1])}"
        cells = (f"{_median(x[first:stop]):>{len(name)}}" for name, x in columns.items())
        print(f"{label:>13}", *cells, sep="  ")
    if rows < count:
        print("Each row is the median of its band; --json gives every frequency.")


def _hertz(frequency: float) -> str:
    return f"{round(frequency, 1 if frequency < 100 else 0):g}"


def _median(values: Column, absent: str = "unknown") -> str:
    known = sorted(x for x in values if x is not None and math.isfinite(x))
    return f"{known[len(known) // 2]:.1f}" if known else absent


def print_octaves(octaves: dict[str, Any]) -> None:
    from krr_tf.measurements.room_acoustics import ERROR_NAMES, ERRORS_EXPLAINED, error_table

    title, rows = error_table(octaves, lambda value: _median([value], "-"))
    _print_by_octave(title, ERROR_NAMES.values(), {f"{x:g}": cells for x, cells in rows.items()})
    print(ERRORS_EXPLAINED)


def _print_by_octave(title: str, names: Iterable[str], rows: Mapping[str, Sequence[str]]) -> None:
    print()
    print_wrapped(title)
    for first, cells in {"Octave": names, **rows}.items():
        print(f"{first:>6}", *(f"{cell:>13}" for cell in cells), sep="  ")


def print_parameters(found: "RoomParameters") -> None:
    from krr_tf.measurements.room_acoustics import QUANTITIES

    def cell(name: str, *index: int) -> str:
        digits = 1 if name.endswith("_db") else 2
        numbers = [getattr(found, name)[index], *([found.std[name][index]] if found.std else [])]
        return " +-".join(f"{x:.{digits}f}" for x in numbers if math.isfinite(x)) or "-"

    names = {key: name for key, name in QUANTITIES.items() if key != "sti"}
    for pair in product(range(len(found.sources)), range(len(found.receivers))):
        octaves = enumerate(found.frequencies)
        rows = {f"{centre:g}": [cell(x, *pair, b) for x in names] for b, centre in octaves}
        title = "Source {} to receiver {}: STI {}".format(*pair, cell("sti", *pair))
        _print_by_octave(title, names.values(), rows)
    if found.std:
        print("\n+- is one standard deviation of the error. 1.64 of them hold 90%.")


def print_wrapped(text: str) -> None:
    print(
        textwrap.fill(
            text, 100, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
        )
    )


def _triple(values: Sequence[float]) -> str:
    return "(" + ", ".join(f"{round(x, 3) + 0:.3f}" for x in values) + ")"


def _print_layout(summary: dict[str, Any]) -> None:
    for name in ("source", "receiver"):
        where = f"within {summary[f'{name}_radius']:.3g} m of {_triple(summary[f'{name}_center'])}"
        known = summary["sources_known"] or name == "receiver"
        print(
            f"{name.capitalize()}s: {summary[f'{name}s']}, {where if known else 'places unknown'}"
        )
    for number, zone in enumerate(summary["zones"], 1):
        where = f"within {zone['radius']:.3g} m of {_triple(zone['center'])}"
        print(f"  Zone {number}: {zone['receivers']}, {where}")
    if summary["microphone"] != "omni":
        print(f"Microphones: {summary['microphone']}")
    print(f"Sound speed: {summary['sound_speed']:.1f} m/s")
    if "sample_rate" in summary:
        print(
            f"Responses: {summary['length']} samples at {summary['sample_rate']:g} Hz, "
            f"with a latency of {summary['latency_samples']:.1f} samples"
        )
    for note in summary["notes"]:
        print_wrapped(f"Note: {note}")
    if summary["calibration"]:
        print_calibration(summary["calibration"])


def print_calibration(calibration: dict[str, Any]) -> None:
    for line in calibration["notes"] or ["No small flaw stands out in these measurements."]:
        print_wrapped(f"Calibration: {line}")


def print_data(summary: dict[str, Any]) -> None:
    print(f"Data: {summary['kind']}, {summary['measured_pairs']} measured pairs")
    if frequencies := summary.get("frequencies"):
        print(
            f"Frequencies: {len(frequencies)}, from {min(frequencies):g} to {max(frequencies):g} Hz"
        )
    if limit := summary["resolvable_frequency"]:
        print(f"The denser array resolves up to {limit:.0f} Hz")
    _print_layout(summary)


def print_model(summary: dict[str, Any]) -> None:
    settings = summary["settings"]
    print(
        f"Model: {summary['kernel']} kernel, {settings['objective']} objective, "
        f"direct path {settings['direct']}"
    )
    _print_layout(summary)
    if summary["room_wide"]:
        from krr_tf.measurements.room_acoustics import left_out_table

        _print_by_octave(*left_out_table(summary["room_parameters"], "{:.1f}".format))
        print("`parameters` and `map` give them anywhere. The rest is about the waveform.\n")
    if summary["room_axes"]:
        print("Room axes:", *map(_triple, summary["room_axes"]))
    elif summary["scattered_share"]:
        print("Room axes: these measurements do not show them")
    if settings["walls"]:
        _print_walls(summary)
    if any(band["directivity"] for band in summary["bands"]):
        print("Direct path: it depends on direction, which is modelled")
    if times := summary.get("frames", {}).get("early_times_s"):
        print(
            f"Early sound: {len(times)} frame{'s' * (len(times) > 1)} with their own directions, "
            f"above {summary['frames']['early_from_hz']:.0f} Hz"
        )
    names = {
        "": ("expected NMSE (dB)", "left out"),
        "_receiver": ("at a measured source", "left out there"),
    }
    if summary["fixed_sources"]:
        names = {"_receiver": names[""], "": ("at a new source", "left out there")}
    columns = {}
    for place, (expected, left_out) in names.items():
        columns[expected] = summary[f"expected{place}_nmse_db"]
        if place and len(summary["zones"]) <= _ZONES:
            zones = enumerate(summary["zones"], 1)
            columns |= {f"zone {n}": x["expected_receiver_nmse_db"] for n, x in zones}
        columns[left_out] = summary[f"left_out{place}_nmse_db"]
    columns["noise (dB)"] = summary["noise_db"]
    if any(share < 1 for share in summary["scattered_share"] or ()):
        columns["scattered (%)"] = [100 * share for share in summary["scattered_share"]]
    print()
    print_table(summary["frequencies"], columns)
    where = "a measured source and a new receiver" if summary["fixed_sources"] else "new positions"
    print_wrapped(
        f"Expected: at {where}, against the true field. Left out: at measured positions that "
        "the others predict, so with their noise and across a gap twice as wide."
    )
    print()
    for place in names:
        source = "measured" if place else "new"
        print_wrapped(f"At a {source} source and a new receiver: {_usable(summary, place)}.")
        for number, zone in enumerate(summary["zones"] if place else (), 1):
            print_wrapped(f"  In zone {number}: {_usable(zone, place)}.")


def _print_walls(summary: dict[str, Any]) -> None:
    if summary["walls"] is None:
        print("Walls: they do not lower the error, so they are not used")
        return
    print("Walls: refined to", ",".join(f"{low:.2f}:{high:.2f}" for low, high in summary["walls"]))
    used = (x for x in summary["bands"] if "reflection" in x)
    each = (
        f"{x['reflection']:.2f} at {'-'.join(map(_hertz, x['frequency_range']))} Hz" for x in used
    )
    print_wrapped(f"Their reflection, where they lower the error: {', '.join(each)}")


def _usable(summary: dict[str, Any], place: str) -> str:
    from krr_tf.model.summary import UNKNOWN
    from krr_tf.model.usable import USABLE_DB

    if all(x is None for x in summary[f"expected{place}_nmse_db"]):
        return f"unknown; {UNKNOWN}"
    if (band := summary[f"usable{place}_range"]) is None:
        return f"not usable; the expected NMSE is above {USABLE_DB:g} dB"
    low, high = map(_hertz, band)
    return f"usable from {low} up to {high} Hz (expected NMSE below {USABLE_DB:g} dB)"


def print_band_edge(summary: dict[str, Any]) -> None:
    start, stop = map(_hertz, summary["band_edge"])
    print(f"Band edge: the responses fade out from {start} to {stop} Hz, and hold nothing above.")


def print_full_band(summary: dict[str, Any]) -> None:
    top = summary["band_edge"][1]
    if not (stored := summary["full_band"]):
        print_wrapped(
            f"Full band: this model is from an earlier krr-tf, and holds nothing above {top:g} Hz. "
            "Fit it again for the rest."
        )
        return
    count = stored["reflections"]
    print_wrapped(
        f"Full band: the prediction up to {top:g} Hz, filled up where it is poor. Above, the "
        f"direct sound and {count} reflection{'s' * (count != 1)} are paths, and the rest is drawn "
        "with the energy that the measurements imply there. It is not the true waveform."
    )
