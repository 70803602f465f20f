"""What `make lowest` and `make newest` run: the main commands, with no extra installed.

With --pins it prints the oldest libraries that are allowed instead, for pip.
"""

import json
import re
import subprocess
import sys
import tempfile
import tomllib
from contextlib import chdir, redirect_stdout
from io import StringIO
from pathlib import Path

GUIDE = "docs/guides/research.md"


def pins():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    return [line.replace(">=", "==", 1) for line in project["dependencies"]]


def run(command):
    from krr_tf_cli.main import app

    print("krr-tf", command, flush=True)
    with redirect_stdout(StringIO()) as output:
        app(command.split(), standalone_mode=False)
    return output.getvalue()


def own_kernel():
    """The manual's blocks as a user's script, through fit, save, load and export."""
    import tensorflow as tf

    here = Path(__file__).resolve().parent
    page = here / "research.md" if (here / "research.md").exists() else here.parent / GUIDE
    Path("own.py").write_text("".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S)))
    subprocess.run([sys.executable, "-I", "own.py"], check=True)
    served = tf.saved_model.load("own-export/1")
    ends = {"source": [[0.6, 0.8, 0.5]], "receiver": [[-0.7, -0.8, -0.5]]}
    reply = served.signatures["serving_default"](
        **{x: tf.constant(y, "float64") for x, y in ends.items()}
    )
    assert 1e-3 < abs(reply["real"].numpy()).max() < 1


def check():
    import numpy as np
    import soundfile
    import tensorflow as tf
    from scipy.signal import chirp, fftconvolve

    import krr_tf
    from krr_tf.formats.tables.positions import write_positions

    run(
        "simulate --out room --rir --sample-rate 2000 --duration 0.128 --max-order 2 --sources 12 "
        "--receivers 16 --source-radius 0.1 --receiver-radius 0.1 --test-sources 2 "
        "--test-receivers 3 --snr 40 --gain-error 1 --delay-error 3e-5 --position-error 0.003"
    )
    train, test = (krr_tf.read_data(f"room/{name}.npz") for name in ("train", "test"))
    sweep = chirp(np.arange(2000) / 2000, 10, 1, 1000, "logarithmic", -90)
    soundfile.write("sweep.wav", sweep, 2000, "FLOAT")
    heard = fftconvolve(train.rir[:], np.pad(sweep, (0, 200))[None, None], axes=2)
    takes = krr_tf.ImpulseResponses(train.sources, train.receivers, 2000, heard)
    krr_tf.write_data(takes, "takes.sofa")
    write_positions("sources.csv", test.sources)
    write_positions("receivers.csv", test.receivers)

    run("fit takes.sofa --sweep sweep.wav --out model --max-frequency 600")
    assert json.loads(run("inspect model --json"))["calibration"]["notes"], "no flaw was found"
    error = json.loads(run("evaluate model room/test.npz --json"))["pooled_nmse_db"]
    assert error < -15, error
    run("predict model --sources sources.csv --receivers receivers.csv --rir --out predicted")
    run("report model --test room/test.npz --out report.html")
    page = Path("report.html").read_text(encoding="utf-8")
    assert "Usable" in page and "data:image/" in page and "data:audio/" in page
    source, receiver = (",".join(map(str, x[0])) for x in (test.sources, test.receivers))
    run(f"auralize model sweep.wav --source {source} --receiver {receiver} --binaural --out a.wav")
    true = fftconvolve(sweep, test.rir[:][0, 0])[:1600]  # up to 400 Hz, where a head is small
    assert np.std(soundfile.read("a.wav")[0][:1600].mean(1) - true) < 0.3 * true.std()
    run("export model --out served")
    signature = tf.saved_model.load("served/1").signatures["impulse_response"]
    served = signature(source=tf.constant(test.sources), receiver=tf.constant(test.receivers[:2]))
    predicted = krr_tf.read_data("predicted").rir[:][[0, 1], [0, 1]]
    np.testing.assert_allclose(served["rir"], predicted, atol=1e-4 * np.abs(predicted).max())
    own_kernel()
    versions = f"Python {sys.version.split()[0]}, NumPy {np.__version__}, TF {tf.__version__}"
    print(f"Passed on {versions}, with an NMSE of {error:.1f} dB.")


if __name__ == "__main__":
    if sys.argv[1:] == ["--pins"]:
        print(*pins(), sep="\n")
    else:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            check()
