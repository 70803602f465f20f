"""The part of the page on room parameters."""

from functools import partial
from typing import Any

import numpy as np

from krr_tf.acoustics.geometry import span
from krr_tf.measurements.room_acoustics import left_out_table
from krr_tf.model.record import Model
from krr_tf.model.room import levels_of
from krr_tf.plots.room import draw_map, room_map
from krr_tf.reporting.markup import Html, number, row_of, table, tag


def room(model: Model, summary: dict[str, Any]) -> list[Html]:
    text, names, rows = left_out_table(summary["room_parameters"], number)
    parts = [tag("p", text), table(["Octave (Hz)", *names], [[x, *y] for x, y in rows.items()])]
    if len(span(model.receivers)):
        centres, regressions, _ = levels_of(model).room
        middle = np.isin(centres, (500, 1000))
        shown = {"level_db": 0, "c50_db": 1, "t20_s": 5}
        known = [x for x, i in shown.items() if np.isfinite(regressions[i].mean[middle]).all()]
        known += ["sti"] * bool(np.isfinite(regressions[-1].mean).all())
        maps = [partial(draw_map, room_map(model, model.sources[0], x)) for x in known]
        parts += [row_of(maps[start : start + 2], 4.6) for start in range(0, len(maps), 2)]
    return parts
