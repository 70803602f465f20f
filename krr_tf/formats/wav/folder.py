"""A folder of WAV or FLAC files, with tables of positions."""

from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from krr_tf.errors import KrrError
from krr_tf.formats.files import guards
from krr_tf.formats.files.scratch import Scratch, unpacked
from krr_tf.formats.gathering import repeats_note
from krr_tf.formats.recordings import Recording, averaged, pair_counts
from krr_tf.formats.tables.positions import write_table
from krr_tf.formats.wav.audio import AudioHeader, audio_header, read_samples, write_samples
from krr_tf.formats.wav.plan import Take, lowest_channels
from krr_tf.formats.wav.takes import plan_folder
from krr_tf.measurements.records import ImpulseResponses, pieces


def read_wav_folder(
    folder: Path, ambisonic: bool, sweep: Path | None
) -> tuple[ImpulseResponses, list[Recording]]:
    """The data, and each file's part in it. The file `sweep` is no take.

    With `ambisonic` the caller picks the first receiver at each position.
    """
    plan = plan_folder(folder, sweep)
    headers = {take.path: audio_header(take.path) for take in plan.takes}
    rate = _common_rate(headers)
    for take in plan.takes:
        channels = headers[take.path].channels
        if take.channels is None and channels != len(take.rows):
            raise KrrError(
                f"{take.path} has {channels} channel{'s' * (channels != 1)}, but {plan.channels}."
            )
    plan = lowest_channels(plan) if ambisonic else plan
    lengths = [header.frames for header in headers.values()]
    shape = (len(plan.sources), len(plan.receivers), max(lengths))
    guards.check_responses(folder, *shape, sum(len(take.rows) for take in plan.takes))
    scratch = Scratch()
    takes = [
        Recording(str(x.path), x.rows, x.columns, _channel_reader(x, headers[x.path], scratch))
        for x in plan.takes
    ]
    notes = [*plan.notes, *repeats_note(pair_counts(takes, shape[:2]))]
    if min(lengths) < max(lengths) and not sweep:
        notes.append(
            f"The files have {min(lengths)} to {max(lengths)} samples; the shorter ones are "
            "padded with zeros."
        )
    scales = [header.full_scale for header in headers.values()]
    data = ImpulseResponses(
        plan.sources,
        plan.receivers,
        rate,
        averaged(takes, shape, str(folder), tuple(headers)),
        sound_speed=plan.sound_speed,
        origin=str(folder),
        notes=tuple(notes),
        full_scale=min(filter(None, scales)) if all(scales) else None,
        sources_known=not np.isnan(plan.sources).any(),
    )
    return data, takes


def write_wav_folder(folder: Path, data: ImpulseResponses) -> None:
    digits = len(str(len(data.sources) - 1))
    names = [f"source_{index:0{digits}}.wav" for index in range(len(data.sources))]
    for sources, block in pieces(data):
        for name, responses in zip(names[sources], block, strict=True):
            write_samples(folder / name, responses.T, data.sample_rate)
    speed = [] if data.sound_speed is None else [data.sound_speed]
    positions = data.sources.tolist() if data.sources_known else [["", "", ""]] * len(names)
    write_table(
        folder / "sources.csv",
        ["file", "x", "y", "z", *["sound_speed"] * len(speed)],
        ([name, *position, *speed] for name, position in zip(names, positions, strict=True)),
    )
    write_table(folder / "receivers.csv", ["x", "y", "z"], data.receivers.tolist())


def _common_rate(headers: dict[Path, AudioHeader]) -> int:
    rate = Counter(header.rate for header in headers.values()).most_common(1)[0][0]
    usual = next(path for path, header in headers.items() if header.rate == rate)
    for path, header in headers.items():
        if header.rate != rate:
            raise KrrError(
                f"{path} has a sample rate of {header.rate} Hz, but {usual.name} has {rate} Hz. "
                "Resample the files to one rate."
            )
    return rate


def _channel_reader(
    take: Take, header: AudioHeader, scratch: Scratch
) -> Callable[[np.ndarray], Iterable[np.ndarray]]:
    """A function from places in `take` to their samples [T]."""

    def load() -> np.ndarray:
        samples = read_samples(take.path)
        if np.isinf(samples).any():
            raise KrrError(f"{take.path} holds infinite values.")
        return samples.T if take.channels is None else samples.T[take.channels]

    if (take.rows == take.rows[0]).all():
        return lambda wanted: map(load().__getitem__, wanted)
    # A file of several sources would otherwise be decoded again for each piece.
    shape = (len(take.rows), 1, header.frames)
    stored = unpacked(shape, lambda: [((0, 0, 0), load()[:, None])], str(take.path), scratch)
    return lambda wanted: stored.read(wanted, np.arange(1))[:, 0]
