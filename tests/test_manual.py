"""The README and the guides do what they say, and the manual's links lead somewhere.

The fenced blocks of a page run in order, in this process, on tiny inputs. A `krr-tf` command runs
as written, with the options of `SMALLER` if it is there. Any other needs an entry in `STAND_INS`.
Each page's test then compares its results with the truth.
"""

import csv
import json
import re
import shlex
import subprocess
import tomllib
from contextlib import chdir
from dataclasses import replace
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import soundfile
from krr_tf_cli.main import run
from scipy.signal import chirp, fftconvolve

import krr_tf
from benchmarks.devices import b_format, heard_in_box
from krr_tf.acoustics.polar import frames_of
from krr_tf.runtime import tf
from tests.commands import krr_tf_command
from tests.logs import logged
from tests.rooms import box_data, difference_db
from tests.takes import impulse_text, write_pairs

ROOT = Path(__file__).parents[1]
GUIDES = ROOT / "docs/guides"
FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
RATE = 4000
SOURCE, RECEIVER = [0.6, 0.8, 0.5], [-0.7, -0.8, -0.5]  # those that the pages ask for

# Options that are added to the commands that begin so.
SMALLER = {
    "krr-tf demo": "--frequencies 1300",
    "krr-tf reproduce": "--quick",
    "krr-tf simulate --out room": "--max-order 4 --test-sources 3 --test-receivers 3",
    "krr-tf simulate --out zones": "--max-order 4 --frequencies 300,500 --test-receivers 5",
    "krr-tf fit room/train.npz": "--steps 4",
    "krr-tf fit rew/": "--bands 2 --max-frequency 130",
    "krr-tf compare": "--steps 2",
}


def make_plan(target):
    line = ["make", "--dry-run", "--always-make", target]
    return subprocess.run(line, cwd=ROOT, capture_output=True, text=True, check=True).stdout


def make(target):
    plan = make_plan(target)
    assert "pip install" in plan
    assert {"demo": ".venv/bin/krr-tf demo", "test": ".venv/bin/pytest"}[target] in plan


def activate(script):
    assert f"-m venv {script.removesuffix('/bin/activate')}\n" in make_plan("demo")


def pip(verb, folder):
    project = tomllib.loads((ROOT / folder / "pyproject.toml").read_text())["project"]
    assert verb == "install" and project["scripts"] == {"krr-tf": f"{run.__module__}:run"}


def tensorboard(option, folder):
    runs = [path.name for path in Path(folder).iterdir()]
    assert option == "--logdir" and runs
    assert all(len(logged(Path(folder).parent, name)) > 1 for name in runs)


SERVER = {}  # the options of the server that a page has started


def model_server(*options):
    SERVER.update(option.removeprefix("--").split("=") for option in options)
    SERVER["version"] = Path(SERVER["model_base_path"].replace("$PWD", "."), "1")
    assert (SERVER["version"] / "saved_model.pb").exists()


def curl(url, option, body):
    """The request goes straight to the export that the server was given."""
    address = "http://localhost:{rest_api_port}/v1/models/{model_name}:predict"
    assert (url, option) == (address.format(**SERVER), "-d")
    request, served = json.loads(body), tf.saved_model.load(str(SERVER["version"]))
    inputs = {name: np.array(x) for name, x in request["inputs"].items()}
    reply = served.signatures[request["signature_name"]](**inputs)
    return reply["real"].numpy() + 1j * reply["imag"].numpy()


# Programs that install or that listen on a port. These check what they would be given.
STAND_INS = {
    "make": make,
    ".": activate,
    "pip": pip,
    "tensorboard": tensorboard,
    "tensorflow_model_server": model_server,
    "curl": curl,
}


def commands(block):
    """The words of each command. A quotation may go on over several lines."""
    pending = ""
    for line in block.splitlines(keepends=True):
        pending += line
        if pending.count("'") % 2 == 0:
            if words := shlex.split(pending, comments=True):
                yield words
            pending = ""
    assert not pending, f"a quotation is not closed: {pending}"


class Reader:
    """Follows pages in one folder. A command that two pages share runs once."""

    def __init__(self):
        self.results = {}

    def follow(self, page):
        """Run the page, and return the variables of its Python blocks."""
        text, variables, printed = page.read_text(), {}, ""
        for block in FENCE.finditer(text):
            language, content = block.groups()
            if language == "sh":
                for words in commands(content):
                    printed = self.run(words)
            elif language == "python":
                with np.errstate(divide="raise", invalid="raise"):
                    exec(compile(content, str(page), "exec"), variables)
                arrays = {name: x for name, x in variables.items() if isinstance(x, np.ndarray)}
                assert [name for name, x in arrays.items() if not np.isfinite(x).all()] == []
            elif language == "csv":  # the file that the text above names last
                Path(re.findall(r"`([\w/]+\.csv)`", text[: block.start()])[-1]).write_text(content)
            elif language == "text":  # output of the last command; figures vary with the machine
                for part in content.split("...\n"):
                    assert wording(part) in wording(printed), printed
            else:
                pytest.fail(f"{page.name} has a block that nothing runs:\n{block[0]}")
        return variables

    def run(self, words):
        line = shlex.join(words)
        if line not in self.results:
            if words[0] == "krr-tf":
                added = (more for start, more in SMALLER.items() if line.startswith(start))
                self.results[line] = krr_tf_command(" ".join([line, *added]))
            else:
                assert words[0] in STAND_INS, f"nothing runs this command: {line}"
                self.results[line] = STAND_INS[words[0]](*words[1:])
        return self.results[line]

    def result(self, start):
        (found,) = (x for line, x in self.results.items() if line.startswith(start))
        return found


def wording(text):
    return " ".join(re.sub(r"-?\d+(\.\d+)?", "#", text).split())


def write_table(name, positions):
    np.savetxt(name, positions, delimiter=",", header="x,y,z", comments="")


def record_sweeps():
    """Write what the pages on listening start from; return the true responses of two pairs."""
    listeners = [RECEIVER, [-0.65, -0.78, -0.47]]
    rig, truth = krr_tf.simulate(
        rir=True, sample_rate=RATE, duration=0.064, max_order=2, snr=40, gain_error=1,
        sources=8, receivers=12, source_radius=0.12, receiver_radius=0.12,
        test_sources=[SOURCE], test_receivers=listeners,
    )  # fmt: skip
    sweep = 0.5 * chirp(np.arange(RATE) / RATE, 20, 1, RATE / 2, "logarithmic", -90)
    played = np.pad(sweep, (0, RATE // 4))[None, None]
    for name, data in {"recordings": rig, "extra": truth}.items():
        krr_tf.write_data(replace(data, rir=fftconvolve(data.rir[:], played, axes=2)), name)
    soundfile.write("sweep.wav", sweep, RATE, "FLOAT")
    soundfile.write("speech.wav", np.random.default_rng(0).uniform(-0.5, 0.5, RATE // 2), RATE)
    write_table("talkers.csv", [SOURCE])
    write_table("listeners.csv", listeners)
    return truth.rir[:]


def measure_places():
    """Write the responses that the listening guide's table names."""
    places = np.array([[x, y, 1.3] for x in (2.6, 4.3) for y in (1.2, 2.9)])
    patterns = b_format(frames_of(np.outer([0, 90, 0, 180], [1, 0, 0])))
    rir = heard_in_box([5.6, 4.3, 3.1], [1.2, 2, 1.5], places, patterns, RATE, 3, 0.6, 512)
    Path("places").mkdir()
    for name, own in zip(["door", "desk", "shelf", "window"], rir, strict=True):
        soundfile.write(f"places/{name}.wav", own.T, RATE, "FLOAT")


def measure_bass():
    """Write what the bass guide starts from; return the true responses of its places and seats."""
    size, rng = np.array([4.6, 3.8, 2.5]), np.random.default_rng(0)
    floor, seats = ([-2, -1.6, -1.1], [2, -0.4, -0.6]), ([-1.5, 0.2, -0.4], [1.5, 1.4, 0.3])
    train, truth = krr_tf.simulate(
        rir=True, sample_rate=400, duration=0.4, room=size, t60=0.22, snr=35,
        sources=rng.uniform(*floor, (10, 3)), receivers=rng.uniform(*seats, (20, 3)),
        test_sources=rng.uniform(*floor, (5, 3)), test_receivers=rng.uniform(*seats, (6, 3)),
    )  # fmt: skip
    moved = replace(train, sources=train.sources + size / 2, receivers=train.receivers + size / 2)
    ways = np.linalg.norm(moved.receivers - [0.4, 0.4, 1], axis=1) / 343

    def export(path, source, seat):
        samples = np.pad(train.rir[source, seat], (400, 0))
        text = impulse_text(samples, 400, -1 - ways[seat], "using an acoustic", normalised=True)
        path.with_suffix(".txt").write_text(text)

    write_pairs(Path("rew"), moved, export)
    write_table("subwoofers.csv", truth.sources + size / 2)
    write_table("seats.csv", truth.receivers + size / 2)
    return truth


@pytest.fixture(scope="module")
def reader(tmp_path_factory):
    with chdir(tmp_path_factory.mktemp("manual")):
        yield Reader()


@pytest.fixture(scope="module")
def true_responses(reader):
    return record_sweeps()


def test_readme(reader, true_responses):
    reader.follow(ROOT / "README.md")
    ears, rate = soundfile.read("ears.wav")
    assert rate == RATE and ears.shape[1] == 2 and len(ears) > RATE // 2
    assert ears[:, 0].std() > ears[:, 1].std() > 0  # the source is ahead and to the left
    true = fftconvolve(soundfile.read("speech.wav")[0], true_responses[0, 0])
    ours, true = (np.fft.rfft(x, RATE)[100:300] for x in (ears.mean(1), true))
    assert difference_db(ours, true) < -12  # a head is small in the bass
    model, served = krr_tf.load("room/model"), tf.saved_model.load("room/served/1")
    assert krr_tf.summarize(model)["kernel"] == "adaptive"
    reply = served.signatures["serving_default"](source=np.r_[[SOURCE]], receiver=np.r_[[RECEIVER]])
    assert difference_db(reply["real"], krr_tf.predict(model, SOURCE, RECEIVER).atf.real) < -120

    lines = reader.result("krr-tf demo").splitlines()
    row, (left, right) = lines[2].split(), soundfile.read("krr-tf-demo/binaural.wav")[0].T
    assert lines[-1].endswith("binaural.wav") and abs(np.corrcoef(left, right)[0, 1]) < 0.5
    assert float(row[2]) < float(row[1]) - 6
    assert Path("krr-tf-demo/nmse.png").exists()
    assert "already exists" in krr_tf_command("krr-tf demo --out krr-tf-demo", 2)


def test_listening(reader, true_responses):
    measure_places()
    variables = reader.follow(GUIDES / "listening.md")
    left, right = np.abs(np.fft.rfft(soundfile.read("stroll.wav")[0].T, RATE))[:, 1000:1600]
    assert np.sum(left**2) > 1.3 * np.sum(right**2) > 0  # the source is on the left all the way
    assert "C50 (dB)" in (printed := reader.result("krr-tf evaluate model"))
    assert float(re.search(r"pooled (\S+) dB", printed)[1]) < -15
    assert "Usable" in Path("report.html").read_text()
    walk = soundfile.read("walk.wav")[0]
    assert walk.shape[1] == 2 and np.abs(walk).max() == pytest.approx(0.891)

    responses = soundfile.read("responses.wav")[0].T
    np.testing.assert_allclose(variables["rir"][0], responses[:1], atol=1e-8)
    low = np.exp(-2j * np.pi * np.outer(np.arange(RATE), np.arange(100, 400, 25)) / RATE)
    ours, true = (x @ low[: x.shape[1]] for x in (responses, true_responses[0]))
    assert difference_db(ours, true) < -15
    with netCDF4.Dataset("ambix.sofa") as file:
        assert file["Data.IR"].shape == (2, 4, responses.shape[1])
        assert difference_db(file["Data.IR"][:, 0].data @ low[: responses.shape[1]], true) < -15


def test_zones(reader):
    variables = reader.follow(GUIDES / "zones.md")
    assert "In zone 2: usable" in reader.result("krr-tf fit zones")
    assert float(re.search(r"pooled (\S+) dB", reader.result("krr-tf evaluate zones"))[1]) < -15
    centres = [zone["center"] for zone in krr_tf.summarize(variables["model"])["zones"]]
    distances = np.linalg.norm(krr_tf.read_positions("next.csv")[:, None] - centres, axis=2)
    assert distances.shape == (4, 2) and distances.min(1).max() < 0.22
    assert variables["atf"].shape == (2, 8, 21) and np.abs(variables["atf"]).min() > 0


def test_bass(reader):
    truth = measure_bass()
    reader.follow(GUIDES / "bass.md")
    assert "Walls: refined to" in reader.result("krr-tf fit rew/")
    assert "Best measured" in reader.result("krr-tf place bass --receivers seats.csv --out")
    found = json.loads(reader.result("krr-tf place bass --receivers seats.csv --sources"))
    places = krr_tf.read_data("for-mso")
    true = np.abs(np.fft.rfft(truth.rir[:]))[..., 8:49]
    hertz = np.arange(8, 49) * 2.5
    ours = np.apply_along_axis(
        lambda x: np.interp(hertz, places.frequencies, x), 0, abs(places.atf)
    )
    assert difference_db(np.moveaxis(ours, 0, 2), true) < -15
    rows = [
        places.sources.round(6).tolist().index(x)
        for x in np.round(found["ranking"][0]["sources"], 6).tolist()
    ]
    both = np.fft.rfft(truth.rir[:])[rows].sum(0)[:, 8:49]
    real = np.std(20 * np.log10(np.abs(both)), 0).mean()
    assert found["ranking"][0]["variation_db"] == pytest.approx(real, abs=0.5)
    assert Path("place.png").exists() and Path("levels.png").exists()


def test_research(reader):
    krr_tf.write_data(box_data(), "room.npz")
    variables = reader.follow(GUIDES / "research.md")
    assert krr_tf.evaluate(variables["model"], variables["test"]).nmse_db[0] < -15
    assert "behind the best" in reader.result("krr-tf compare")


def test_paper(reader):
    reader.follow(GUIDES / "paper.md")
    with open("paper/results.csv") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 12 and all(float(row["nmse_db"]) < 1 for row in rows)
    figures = {path.stem for path in Path("paper").glob("*.png")}
    assert figures == {"nmse", "fields", "errors", "weights"}
    line = "krr-tf reproduce --out paper"
    assert "--resume" in krr_tf_command(f"{line} --quick", 2)
    assert "Choose another name" in krr_tf_command(f"{line} --resume", 2)
    assert krr_tf_command(f"{line} --quick --resume") == reader.result(line)


def test_serving(reader):
    variables = reader.follow(GUIDES / "serving.md")
    expected = krr_tf.predict(krr_tf.load("room/model"), [SOURCE], [RECEIVER]).atf[:, 0].T
    assert difference_db(variables["atf"], expected) < -120
    assert difference_db(reader.result("curl"), expected) < -120


def test_the_promised_pythons_are_those_that_can_install():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    promised = re.search(r"Python 3\.(\d+) to 3\.(\d+)", (ROOT / "README.md").read_text())
    oldest, newest = map(int, promised.groups())
    assert project["requires-python"] == f">=3.{oldest},<3.{newest + 1}"
    assert f"NEWEST_PYTHON ?= python3.{newest}\n" in (ROOT / "Makefile").read_text()


def test_every_guide_is_followed():
    assert [path.name for path in GUIDES.iterdir() if f"test_{path.stem}" not in globals()] == []


@pytest.mark.parametrize("block", ["```sh\ndocker run room\n```", "```\nkrr-tf demo\n```"])
def test_a_command_that_nothing_runs_fails(block, tmp_path):
    (tmp_path / "page.md").write_text(block)
    with pytest.raises((AssertionError, pytest.fail.Exception), match="nothing runs"):
        Reader().follow(tmp_path / "page.md")


def test_a_recipe_that_gives_nan_fails(tmp_path):
    (tmp_path / "page.md").write_text("```python\nimport numpy\nx = numpy.log10([0.0]).std()\n```")
    with pytest.raises(FloatingPointError):
        Reader().follow(tmp_path / "page.md")


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def resolves(origin, link):
    name, _, anchor = link.partition("#")
    target = origin.parent / name if name else origin
    return target.exists() and (not anchor or anchor in anchors(target))


def test_links_and_anchors_resolve():
    pages = [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("notebooks/*.ipynb")]
    links = [
        (page, link)
        for page in pages
        for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", FENCE.sub("", page.read_text()))
    ]
    assert len(links) > 50
    assert [f"{page.name}: {link}" for page, link in links if not resolves(page, link)] == []


def test_pages_that_the_code_names_exist():
    folders = ("krr_tf", "cli", "benchmarks", "tests")
    code = "".join(path.read_text() for name in folders for path in (ROOT / name).rglob("*.py"))
    named = set(re.findall(r"docs/[\w/-]+\.md", code))
    assert named and [name for name in named if not (ROOT / name).exists()] == []


def test_the_readme_lists_every_page():
    readme, pages = (ROOT / "README.md").read_text(), ROOT.glob("docs/**/*.md")
    assert [page for page in pages if f"]({page.relative_to(ROOT)}) |" not in readme] == []
