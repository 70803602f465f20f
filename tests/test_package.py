import json
import os
import pkgutil
import re
import subprocess
import sys
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import krr_tf

ROOT = Path(__file__).parents[1]
SCRIPT = """import krr_tf
model = krr_tf.fit(krr_tf.read_data("room"), kernel="uniform")
reveal_type(krr_tf.predict(model, [0, 0, 0], [1, 1, 1], rir=True))
krr_tf.fit(krr_tf.read_data("room"), kernal="uniform")
krr_tf.fitt
"""


def python(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)


def test_importing_the_package_imports_nothing_heavy():
    result = python("-c", "import sys, krr_tf; print({'tensorflow', 'numpy'} & set(sys.modules))")
    assert result.stdout == "set()\n"


def test_every_benchmark_finds_the_names_that_it_imports():
    names = [x.name for x in pkgutil.iter_modules([str(ROOT / "benchmarks")])]
    assert len([import_module(f"benchmarks.{name}") for name in names]) > 10


def test_a_type_checker_sees_the_public_names(tmp_path):
    """On the import path, and not beside the script, mypy reads only a package with py.typed."""
    (tmp_path / "site").mkdir()
    (tmp_path / "site/krr_tf").symlink_to(ROOT / "krr_tf")
    (tmp_path / "script.py").write_text(SCRIPT)
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    lines = python("-m", "mypy", "script.py", cwd=tmp_path, env=environment).stdout.splitlines()
    revealed, keyword, name = (
        line for line in lines if re.search("^script.py.*(Revealed|error)", line)
    )
    assert "ImpulseResponses" in revealed
    assert 'Unexpected keyword argument "kernal" for "fit"' in keyword
    assert 'no attribute "fitt"' in name


def test_the_command_and_a_manifest_give_the_version(tmp_path):
    assert python("-m", "krr_tf_cli", "--version").stdout == f"krr-tf {version('krr-tf')}\n"
    krr_tf.save(krr_tf.load(ROOT / "tests/fixtures/format-1/uniform"), tmp_path / "copy")
    manifest = json.loads((tmp_path / "copy/manifest.json").read_text())
    assert manifest["krr_tf_version"] == version("krr-tf")
