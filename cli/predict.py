"""The commands that use a model: predict, auralize and export."""

import warnings
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import krr_tf

from . import options
from .outputs import protect_inputs
from .printing import print_band_edge, print_full_band, print_wrapped

_PLACE = "x,y,z in metres, or a CSV path with columns x,y,z and, if wanted, t in seconds."


@dataclass
class Listener:
    """The keywords that `predict` and `auralize` share."""

    ambisonics: Annotated[
        int | None, Option(metavar="N", help="AmbiX of order N, up to 7: (N + 1)^2 channels.")
    ] = None
    binaural: Annotated[bool, Option("--binaural", help="Two ears: left, then right.")] = False
    hrtf: Annotated[
        Path | None,
        Option(metavar="FILE.sofa", help="With --binaural: HRIRs, in place of a rigid sphere."),
    ] = None
    yaw: Annotated[
        float,
        Option(metavar="DEG", help="Turn the listener from +x, anticlockwise seen from above."),
    ] = 0.0
    seed: options.Seed = 0
    device: options.Device = "auto"

    @property
    def spatial(self) -> bool:
        return self.binaural or self.ambisonics is not None

    @property
    def words(self) -> str:
        order = self.ambisonics
        return " for two ears" * self.binaural if order is None else f" as AmbiX of order {order}"

    def keywords(self, turns: Any) -> dict[str, Any]:
        """With the yaw that a table gives each position added."""
        return vars(self) | {"yaw": self.yaw if turns is None else self.yaw + turns}

    def print_support(self, model: "krr_tf.Model", sources: Any, receivers: Any) -> None:
        from krr_tf.model.directions import support
        from krr_tf.spatial.ears import ORDER

        if order := self.ambisonics or ORDER * self.binaural:
            print_wrapped(support(model, sources, receivers, order))


def predict(
    model: options.ModelPath,
    *,
    sources: Annotated[Path, Option(metavar="CSV", help="Columns x,y,z, and any yaw,pitch,roll.")],
    receivers: Annotated[
        Path, Option(metavar="CSV", help="Columns x,y,z, and any yaw in degrees.")
    ],
    out: Annotated[
        Path,
        Option(
            metavar="FILE",
            help=".npz, .sofa, .frd, .png for a picture, .wav with --rir, or a folder.",
        ),
    ],
    format: Annotated[
        str | None,
        Option(
            metavar="wav|mono-wav|frd", help="Of a folder: a file a source, or the others a pair."
        ),
    ] = None,
    rir: Annotated[bool, Option("--rir", help="Write impulse responses.")] = False,
    full_band: Annotated[
        bool, Option("--full-band", help="With --rir: go on above the limit, up to Nyquist.")
    ] = False,
    std: Annotated[bool, Option("--std", help="Add the uncertainty of each value.")] = False,
    typical: Annotated[
        bool, Option("--typical", help="Give measured positions no gain or delay of their own.")
    ] = False,
    frequencies: options.Frequencies = None,
    band: options.Band = None,
    smoothing: Annotated[
        float, Option(metavar="N", help="Of a picture: 1/N of an octave, or 0 for none.")
    ] = 12,
    listener: Listener,
    overwrite: options.Overwrite = False,
) -> None:
    """Predict between every source and every receiver of two lists."""
    from krr_tf.acoustics.geometry import Grid
    from krr_tf.formats.tables.positions import read_listeners, read_sources
    from krr_tf.formats.writing import check_output
    from krr_tf.model.usable import usable_on

    rir = rir or format in ("wav", "mono-wav")
    protect_inputs(out, model, sources, receivers, listener.hrtf)
    (starts, angles), spatial = read_sources(sources), listener.spatial
    ends, turns = read_listeners(receivers) if spatial else (krr_tf.read_positions(receivers), None)
    fitted = krr_tf.load(model)
    if out.suffix.lower() == ".png":
        from krr_tf.plots import plot_levels

        if rir or full_band or spatial or frequencies or format:
            raise krr_tf.KrrError(
                f"{out} shows levels at a microphone. It takes --band and --smoothing."
            )
        plot_levels(
            fitted,
            starts,
            ends,
            band=band,
            smoothing=smoothing,
            typical=typical,
            source_angles=angles,
            out=out,
            overwrite=overwrite,
            device=listener.device,
        )
        print(f"Wrote {out}.")
        return
    rate = fitted.timing.sample_rate if fitted.timing else None
    grid, order = (len(starts), len(ends)), listener.ambisonics
    channels = 2 if listener.binaural else None if order is None else (min(order, 7) + 1) ** 2
    check_output(out, rir, overwrite, grid=grid, sample_rate=rate, channels=channels, format=format)
    result = krr_tf.predict(
        fitted,
        starts,
        ends,
        frequencies=frequencies,
        band=band,
        rir=rir,
        full_band=full_band,
        std=std,
        typical=typical,
        source_angles=angles,
        **listener.keywords(turns),
    )
    krr_tf.write_data(result, out, format=format, overwrite=overwrite)
    kind = "impulse responses" if rir else "transfer functions"
    print(f"Wrote {out}: {len(starts)} x {len(ends)} {kind}{listener.words}.")
    listener.print_support(fitted, starts, ends)
    if rir:
        (print_full_band if full_band else print_band_edge)(krr_tf.summarize(fitted))
    elif format == "frd" or out.suffix.lower() == ".frd":
        usable = usable_on(fitted, Grid(starts, ends))
        print(
            "They are usable "
            + ("from {:.0f} to {:.0f} Hz.".format(*usable) if usable else "at no frequency.")
        )


def auralize(
    model: options.ModelPath,
    dry: Annotated[
        Path, Argument(metavar="DRY", help="A WAV or FLAC file; channels are mixed to one.")
    ],
    *,
    source: Annotated[str, Option(metavar="PLACE", help=_PLACE)],
    receiver: Annotated[str, Option(metavar="PLACE", help="Likewise, and yaw in degrees.")],
    out: Annotated[
        Path, Option(metavar="FILE.wav", help="A float WAV file at the dry file's rate.")
    ],
    normalize: Annotated[
        bool, Option("--normalize", help="Scale the peak to -1 dB re full scale.")
    ] = False,
    full_band: Annotated[
        bool, Option(help="Go on above the model's limit, with paths and drawn sound.")
    ] = True,
    listener: Listener,
    overwrite: options.Overwrite = False,
) -> None:
    """Play a dry recording through the room. Either position may move."""
    from krr_tf.acoustics.geometry import along
    from krr_tf.formats.files.atomic import atomic_file, check_file_output
    from krr_tf.formats.wav.audio import read_blocks, write_blocks
    from krr_tf.uses.mixing import one_channel
    from krr_tf.uses.normalization import normalized

    if out.suffix.lower() != ".wav":
        raise krr_tf.KrrError(f"{out} must end in .wav.")
    protect_inputs(out, model, dry, Path(source), Path(receiver), listener.hrtf)
    check_file_output(out, overwrite)
    channels, header = read_blocks(dry)
    signal, rate = one_channel(channels), header.rate
    source_times, start, angles = _place(source, "--source", True)
    receiver_times, end, turns = _place(receiver, "--receiver", listener.spatial)
    fitted = krr_tf.load(model)
    from krr_tf.uses.auralization import auralized  # only now, since it loads TensorFlow

    wet = auralized(
        fitted,
        signal,
        rate,
        start,
        end,
        source_times=source_times,
        receiver_times=receiver_times,
        full_band=full_band,
        source_angles=angles,
        **listener.keywords(turns),
    )
    with atomic_file(out, overwrite) as scratch, closing(wet.blocks):
        blocks = normalized(wet, scratch.parent) if normalize else wet.blocks
        peak = write_blocks(scratch, blocks, wet.shape, rate)
    if peak > 1:
        message = f"{out} peaks at {peak:.3g} and may clip when played. --normalize scales it."
        warnings.warn(message, krr_tf.KrrWarning, stacklevel=1)
    seconds = wet.shape[0] / rate
    print(f"Wrote {out}: {seconds:.2f} s{listener.words}, peak {peak:.3g}.")
    if (count := header.channels) > 1:
        print(f"The source plays the mean of the {count} channels of {dry}, unless they cancel.")
    listener.print_support(fitted, along(start), along(end))
    (print_full_band if full_band else print_band_edge)(krr_tf.summarize(fitted))


def _place(text: str, option: str, turns: bool) -> tuple[Any, Any, Any]:
    """Any times, its positions and, if it `turns`, a source's angles or a listener's yaw."""
    import numpy as np

    from krr_tf.formats.tables.positions import ANGLES, angles_in, read_path, read_yaw
    from krr_tf.formats.tables.text import read_table

    if "," in text and not Path(text).exists():
        return None, np.array([options.vector(text, option)]), None
    if option == "--source":
        return *read_path(Path(text), ANGLES), angles_in(read_table(Path(text)), "source")
    return *read_path(Path(text), ["yaw"] * turns), read_yaw(Path(text)) if turns else None


def export(
    model: options.ModelPath,
    out: Annotated[
        Path, Option(metavar="DIR", help="Gains the next version: DIR/1, DIR/2 and so on.")
    ],
    ambisonics: Annotated[
        int | None, Option(metavar="N", help="Add a signature for AmbiX of order N, up to 7.")
    ] = None,
) -> None:
    """Write a SavedModel for TensorFlow Serving."""
    protect_inputs(out, model)
    fitted = krr_tf.load(model)
    print(f"Wrote {krr_tf.export(fitted, out, ambisonics=ambisonics) / 'saved_model.pb'}")
    Listener(ambisonics).print_support(fitted, *fitted.grid)
