"""The parts of `benchmarks.accuracy` that measure self-calibration."""

from dataclasses import replace

import numpy as np

import krr_tf
from benchmarks.reference import (
    OFFICE_BANDS,
    STUDY_BANDS,
    classroom_data,
    classroom_split,
    office_data,
    office_split,
    office_split_db,
    reference,
    response_db,
    room_data,
    row,
)
from benchmarks.responses import clean_study, study_db
from benchmarks.rooms import random_room
from krr_tf.calibration.record import changes_anything
from krr_tf.measurements.records import Data

CLASSROOM_BANDS = [(125, 250), (250, 500), (500, 1000), (1000, 2000)]


def flawed() -> None:
    print("study-flawed, over", *(f"{low}-{high}" for low, high in STUDY_BANDS), "Hz")
    folder = reference("rooms", "study-flawed")
    train, truth = krr_tf.read_data(folder / "train.npz"), np.load(folder / "flaws.npz")
    row("--calibrate off", study_db(train, calibrate="off")[1], 2)
    model, errors = study_db(train)
    row("default", errors, 2)
    row("the clean study", clean_study()[1], 2)
    print("  the flaws' standard deviation, and that of the learned values' error")
    for role in ("source", "receiver"):
        found = krr_tf.summarize(model)["calibration"][f"{role}s"]
        true_offsets = truth[f"true_{role}s"] - getattr(train, f"{role}s")
        for name, true, learned, scale in [
            ("gain, dB", truth[f"{role}_gain_db"], found["gain_db"], 1),
            ("delay, us", truth[f"{role}_delay_s"], found["delay_s"], 1e6),
            ("warming, K", truth.get(f"{role}_warming_k", np.zeros(41)), found["warming_k"], 1),
            ("position, mm", true_offsets, found["offset_m"], 1e3),
        ]:
            sizes = (np.sqrt(np.mean(x.var(0))) for x in (true, learned - true))
            row(f"{role} {name}", [scale * size for size in sizes], 3)


def harm() -> None:
    print("clean rooms: the largest loss in dB against --calibrate off")
    model, errors = clean_study()
    row("study", [np.max(errors - study_db(room_data("study")[0], calibrate="off")[1])], 2)
    changed = int(changes_anything(model.calibration))
    rooms = {name: room_data(name) for name in ("paper", "tilted", "furnished", "pentagon")}
    rooms |= {f"random {n}": random_room(n, [250.0, 500.0, 900.0, 1400.0])[:2] for n in range(20)}
    for name, (train, test) in rooms.items():
        # Where calibration hands the data on as it is, the two fits are one.
        if not np.array_equal(krr_tf.calibrate(train).atf, train.atf) or _moves(train):
            on, off = (krr_tf.fit(train, calibrate=mode) for mode in ("auto", "off"))
            losses = krr_tf.evaluate(on, test).nmse_db - krr_tf.evaluate(off, test).nmse_db
            row(name, [losses.max()], 2)
            changed += 1
    print(f"  calibration changed {changed} of these {len(rooms) + 1} data sets")


def _moves(data: Data) -> bool:
    found = krr_tf.summarize(data)["calibration"]
    return any(np.any(found[side]["offset_m"]) for side in ("sources", "receivers"))


def faults() -> None:
    print("the clean study with take 17 late by 5 ms, and microphone 5 reversed")
    train = room_data("study")[0]
    responses, late = train.rir[:].copy(), round(0.005 * train.sample_rate)
    responses[17] = np.pad(responses[17], [(0, 0), (late, 0)])[:, :-late]
    responses[:, 5] *= -1
    model, errors = study_db(replace(train, rir=responses))
    row("default", errors, 2)
    row("above the clean study", errors - clean_study()[1], 2)
    print(*(f"  {warning.split(': ', 1)[1]}" for warning in model.warnings), sep="\n")


def measured() -> None:
    print("office split, over", *(f"{low}-{high}" for low, high in OFFICE_BANDS), "Hz")
    row("--calibrate off", office_split_db(*office_split(), calibrate="off"), 2)
    row("fit alone", office_split_db(*office_split()), 2)
    calibrated = krr_tf.calibrate(office_data())
    row("calibrate, then split", office_split_db(*office_split(calibrated)), 2)
    print(*(f"  {note}" for note in calibrated.notes), sep="\n")

    print("classroom without microphones 3 and 6, over", *(f"{a}-{b}" for a, b in CLASSROOM_BANDS))
    data = classroom_data()
    for name, source, mode in [
        ("--calibrate off", data, "off"),
        ("fit alone", data, "auto"),
        ("calibrate, then split", krr_tf.calibrate(data), "auto"),
    ]:
        train, test = classroom_split(source)
        model = krr_tf.fit(train, max_frequency=2100, duration=0.5, calibrate=mode)
        row(name, response_db(model, test, CLASSROOM_BANDS), 2)


def devices() -> None:
    print("two loudspeakers of the study, the second 4 dB louder and 250 us later, at 100-400 Hz")
    train = krr_tf.select(room_data("study")[0], [0, 20])
    responses = train.rir[:].copy()
    responses[1] = 10 ** (4 / 20) * np.pad(responses[1], [(0, 0), (1, 0)])[:, :-1]
    unlike, hertz = replace(train, rir=responses), np.arange(100.0, 400, 10)
    places = room_data("study")[1].receivers
    plain = krr_tf.predict(krr_tf.fit(train, frequencies=hertz), train.sources, places).atf
    model = krr_tf.fit(unlike, frequencies=hertz)
    for name, typical in [("as measured", False), ("--typical", True)]:
        atf = krr_tf.predict(model, train.sources, places, typical=typical).atf
        ratios = np.sum(atf * plain.conj(), 2) / np.sum(np.abs(plain) ** 2, 2)
        change = np.log(ratios[:, 1] / ratios[:, 0])
        delay = -np.mean(change.imag / (2 * np.pi * hertz))
        row(f"{name}: dB, us", [20 / np.log(10) * change.real.mean(), 1e6 * delay], 2)


PARTS = (flawed, harm, faults, measured, devices)
