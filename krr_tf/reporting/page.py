"""`report`: the parts of the page, in their order, written to one file."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from os import PathLike
from pathlib import Path
from string import Template

from krr_tf.errors import KrrError, KrrWarning
from krr_tf.formats.files.atomic import atomic_file
from krr_tf.formats.files.ownership import refuse_inputs
from krr_tf.measurements.records import Data, files_behind
from krr_tf.model.doubts import repeat_doubts
from krr_tf.model.record import Model
from krr_tf.model.summary import summarize
from krr_tf.plots.response import central_pair
from krr_tf.reporting import figures, tables
from krr_tf.reporting.accuracy import assess
from krr_tf.reporting.answer import answer
from krr_tf.reporting.listening import compared, listening
from krr_tf.reporting.markup import join, tag
from krr_tf.reporting.room import room
from krr_tf.uses.evaluation import comparable


def report(
    model: Model, path: str | PathLike[str], *, test: Data | None = None, overwrite: bool = False
) -> Path:
    """Write one HTML page that says how far `model` can be trusted, and return its path.

    With `test`, measurements that the model has not seen, the page shows the measured error beside
    the expected one. It holds all its figures, and makes no use of the network.

    >>> import krr_tf
    >>> train, test = krr_tf.simulate([300], sources=16, receivers=16, max_order=3)
    >>> model = krr_tf.fit(train, kernel="uniform")
    >>> page = krr_tf.report(model, "report.html", test=test)
    >>> page.name, page.is_file()
    ('report.html', True)
    """
    path = Path(path)
    if path.suffix.lower() not in (".html", ".htm"):
        raise KrrError(f"{path} must end in .html.")
    repeat_doubts(model)
    refuse_inputs(path, files_behind(test))
    with atomic_file(path, overwrite) as scratch:
        scratch.touch()  # an unwritable place fails now, not after the figures are drawn
        # A file name that is not valid Unicode must not cost the page.
        scratch.write_text(_page(model, test), encoding="utf-8", errors="replace")
    return path


def _page(model: Model, test: Data | None) -> str:
    test = test and comparable(model, test)
    summary, accuracy = summarize(model), assess(model, test)
    for doubt in accuracy.doubts:
        warnings.warn(doubt, KrrWarning, stacklevel=3)
    # While the pictures are drawn, another core prepares the graphs of the responses.
    with ThreadPoolExecutor(1) as pool:
        pair = pool.submit(central_pair, model, test)
        heard = pool.submit(compared, model, test)
        errors = [*figures.errors(model, accuracy), tables.by_frequency(summary, accuracy)]
        parts = {
            "geometry": ("Geometry", figures.geometry(model, summary)),
            **({"zones": ("Zones", figures.zones(summary))} if summary.get("zones") else {}),
            "calibration": ("Calibration", figures.calibration(model)),
            "error": ("Error against frequency", errors),
            **({"level": ("Level", figures.levels(model))} if len(model.frequencies) > 2 else {}),
            "field": ("Field and uncertainty", figures.maps(model, accuracy.cases[0])),
            **({"early": ("Early sound", figures.early(model))} if model.early else {}),
        }
    response = figures.response(model, test, pair.result())
    parts["response"] = "Predicted and measured response", response
    if model.bins:
        parts["listen"] = "Listen", listening(model, heard.result(), accuracy.octaves)
    parts["settings"] = "Settings", tables.settings(summary, test)
    bodies = (tag("section", tag("h2", h), *body, id=name) for name, (h, body) in parts.items())
    sections = [answer(model, accuracy), *bodies]
    if summary["room_wide"]:  # for which the waveform is the lesser part
        first = tag("h2", "Room parameters"), *room(model, summary), tag("h2", "The waveform")
        sections.insert(0, tag("section", *first))
    template = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    return Template(template).substitute(
        title=join([f"{model.origin}, {model.settings.kernel} kernel"]),
        links=join(tag("a", name.capitalize(), href=f"#{name}") for name in parts),
        sections=join(sections),
    )
