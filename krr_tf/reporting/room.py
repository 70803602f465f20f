"""The part of the page on room parameters."""

from functools import partial
from typing import Any

import numpy as np
from markupsafe import Markup

from krr_tf.acoustics.geometry import span
from krr_tf.measurements.room_acoustics import QUANTITIES, left_out_table
from krr_tf.model.record import Model
from krr_tf.model.room import levels_of
from krr_tf.plots.room import MIDDLE, draw_map, room_map
from krr_tf.reporting.markup import number, row_of, table, tag


def room(model: Model, summary: dict[str, Any]) -> list[Markup]:
    text, names, rows = left_out_table(summary["room_parameters"], number)
    parts = [tag("p", text), table(["Octave (Hz)", *names], [[x, *y] for x, y in rows.items()])]
    if len(span(model.receivers)):
        centres, regressions, _ = levels_of(model).room
        means = {name: x.mean for name, x in zip(QUANTITIES, regressions, strict=True)}
        shown = {x: means[x][np.isin(centres, MIDDLE)] for x in ("level_db", "c50_db", "t20_s")}
        known = [
            name for name, x in (shown | {"sti": means["sti"]}).items() if np.isfinite(x).all()
        ]
        maps = [partial(draw_map, room_map(model, model.sources[0], x)) for x in known]
        parts.append(row_of(maps, 4.6))
    return parts
