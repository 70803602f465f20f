"""Draw the README's picture from a simulated room: python docs/figures/overview.py"""

from pathlib import Path

import krr_tf
from krr_tf.plots.field import field_map, field_panels
from krr_tf.plots.geometry import geometry_panels
from krr_tf.plots.response import central_pair, response_panels
from krr_tf.plots.style import figure_of

train, test = krr_tf.simulate(
    rir=True, duration=0.15, max_order=12, snr=30,
    sources=25, receivers=25, test_sources=2, test_receivers=2,
)  # fmt: skip
model = krr_tf.fit(train, max_frequency=1000, calibrate="off")
panels = {
    "In: responses between 25 x 25 positions": geometry_panels(model._replace(axes=None))[0],
    "Out: the field of a new source, at 900 Hz": field_panels(field_map(model, 900))[0],
    "Out: a new pair's response, up to 1 kHz": response_panels(model, central_pair(model, test))[0],
}
figure = figure_of(list(panels.values()))
figure.set_size_inches(12, 3.3)
for axes, title in zip(figure.axes, panels, strict=True):
    axes.title.set_text(title)
figure.axes[2].ticklabel_format(axis="y", scilimits=(-5, 5))
figure.savefig(Path(__file__).with_suffix(".png"), dpi=90)
