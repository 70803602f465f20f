"""The command that compares a model with measurements."""

import krr_tf

from . import options
from .printing import print_json, print_octaves, print_table


def evaluate(
    model: options.ModelPath,
    data: options.DataPath,
    selection: options.Selection,
    reading: options.Reading,
    frequencies: options.Frequencies = None,
    band: options.Band = None,
    json: options.Json = False,
    device: options.Device = "auto",
) -> None:
    """Measure a model's error against data that it has not seen."""
    truth = selection.of(reading.data(data))
    result = krr_tf.evaluate(
        krr_tf.load(model), truth, frequencies=frequencies, band=band, device=device
    )
    if json:
        print_json(vars(result))
        return
    columns = {"NMSE (dB)": result.nmse_db, "expected (dB)": result.expected_nmse_db}
    if result.nearest_nmse_db is not None:
        columns["nearest measured (dB)"] = result.nearest_nmse_db
    print_table(result.frequencies, columns)
    print(f"Mean {result.mean_nmse_db:.1f} dB; pooled {result.pooled_nmse_db:.1f} dB")
    if result.nearest_pooled_nmse_db is not None:
        print(f"The nearest measurement has {result.nearest_pooled_nmse_db:.1f} dB, pooled")
    if result.octaves:
        print_octaves(result.octaves)
