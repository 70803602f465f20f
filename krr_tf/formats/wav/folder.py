"""A folder of WAV or FLAC files, with tables of positions."""

from pathlib import Path

import numpy as np

from krr_tf.acoustics.groups import with_angles
from krr_tf.acoustics.microphones import CHANNELS
from krr_tf.errors import KrrError
from krr_tf.formats.files.scratch import Scratch
from krr_tf.formats.recordings import Recording, common_rate, joined, padding_note
from krr_tf.formats.tables.cells import AXES
from krr_tf.formats.tables.positions import ANGLES, write_table
from krr_tf.formats.wav.audio import audio_header, read_samples, write_samples
from krr_tf.formats.wav.plan import Plan, Take, in_channel_order, with_each_channel
from krr_tf.measurements.records import MICROPHONE_ADVICE, ImpulseResponses, pieces


def read_wav_folder(
    folder: Path, plan: Plan, microphone: str | None, lowest: bool, sweep: bool
) -> tuple[ImpulseResponses, list[Recording]]:
    """The data, and each file's part in it. They may be recordings of a `sweep`.

    Each channel of a `microphone` is a receiver. With `lowest`, only the first is read.
    """
    each = CHANNELS.get(microphone or "", ())
    headers = {take.path: audio_header(take.path) for take in plan.takes}
    rate = common_rate({path: header.rate for path, header in headers.items()})
    first = plan.takes[0]
    if first.channels is None and (count := headers[first.path].channels / len(first.rows)) > 1:
        if count in CHANNELS["ambix"] and not each:
            plan = plan._replace(
                channels=f"{plan.channels}. If they are Ambisonic: {MICROPHONE_ADVICE}"
            )
        plan = with_each_channel(plan, int(count)) if count in each else plan
    for take in plan.takes:
        channels = headers[take.path].channels
        if take.channels is None and channels != len(take.rows):
            raise KrrError(
                f"{take.path} has {channels} channel{'s' * (channels != 1)}, but {plan.channels}."
            )
    plan = in_channel_order(plan, lowest) if each else plan
    scratch, scales = Scratch(), [header.full_scale for header in headers.values()]
    takes = [_recording(take, headers[take.path].frames, scratch) for take in plan.takes]
    notes = plan.notes if sweep else (*plan.notes, *padding_note(takes))
    data = joined(
        folder,
        takes,
        plan.sources,
        plan.receivers,
        notes,
        sample_rate=rate,
        sound_speed=plan.sound_speed,
        full_scale=min(filter(None, scales)) if all(scales) else None,
    )
    return data, takes


def write_wav_folder(folder: Path, data: ImpulseResponses) -> None:
    digits = len(str(len(data.sources) - 1))
    names = [f"source_{index:0{digits}}.wav" for index in range(len(data.sources))]
    for some, block in pieces(data):
        for name, responses in zip(names[some], block, strict=True):
            write_samples(folder / name, responses.reshape(-1, block.shape[-1]).T, data.sample_rate)
    speed = [] if data.sound_speed is None else [data.sound_speed]
    sources = with_angles(data.sources, data.source_angles)
    receivers = with_angles(data.receivers, data.receiver_angles)
    positions = sources.tolist() if data.sources_known else [[""] * len(sources.T)] * len(names)
    headings = [*AXES, *ANGLES]
    write_table(
        folder / "sources.csv",
        ["file", *headings[: len(sources.T)], *["sound_speed"] * len(speed)],
        ([name, *position, *speed] for name, position in zip(names, positions, strict=True)),
    )
    write_table(folder / "receivers.csv", headings[: len(receivers.T)], receivers.tolist())


def _recording(take: Take, length: int, scratch: Scratch) -> Recording:
    def load() -> np.ndarray:
        samples = read_samples(take.path)
        if np.isinf(samples).any():
            raise KrrError(f"{take.path} holds infinite values.")
        return samples.T if take.channels is None else samples.T[take.channels]

    # A file of several sources would otherwise be decoded again for each piece.
    read = scratch.reader(load) if np.ptp(take.rows) else lambda x: map(load().__getitem__, x)
    return Recording(str(take.path), take.rows, take.columns, length, read)
