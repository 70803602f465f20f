from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"
# What each must have found, as a last cell that sees its variables.
CHECKS = {
    "sound_zones": "assert 0.3 < ours - measured < 1 and best - measured < 3, contrasts",
    "subwoofers": "assert chosen['Two'] < chosen['One'] - 0.3, chosen",
    "gradients": """
assert true[1, dip] > true[0, dip] + 6 and abs(ours[1, dip] - true[1, dip]) < 0.5, (true, ours)
""",
    "quick_start": """
import numpy as np
specular, uniform = (krr_tf.evaluate(each, test).nmse_db for each in models.values())
assert specular[0] < -15 and specular.mean() < uniform.mean() - 1, (specular, uniform)
place = {"test_sources": result.sources, "test_receivers": result.receivers}
truth = krr_tf.simulate([400, 700, 1000], sources=1, receivers=1, max_order=8, **place)[1].atf
assert np.all(np.abs(result.atf - truth) < 3 * result.std), (result, truth)
assert result.std[0] < 0.3 * np.abs(test.atf[0]).mean(), result
""",
    "measurements_to_serving": """
assert summary["warnings"] == [] and "gain" in " ".join(summary["calibration"]["notes"]), summary
assert result.pooled_nmse_db < min(-12, result.nearest_pooled_nmse_db - 3), result
assert "Usable" in (folder / "report.html").read_text()
gain = np.std(soundfile.read(folder / "heard.wav")[0]) / np.std(dry)
assert 0.5 < gain / np.sqrt(np.sum(room.rir[:] ** 2, axis=2).mean()) < 2, gain
""",
    "paper_experiment": """
errors = {(row["kernel"], row["frequency_hz"]): row["nmse_db"] for row in rows}
kernels, frequencies = (sorted(set(x)) for x in zip(*errors))
assert len(kernels) >= 5, kernels
for name in kernels:
    assert errors[name, frequencies[0]] < min(-10, errors[name, frequencies[-1]]), errors
""",
}


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_draws_and_finds_what_it_should(path, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(CHECKS.get(path.stem, "")))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
