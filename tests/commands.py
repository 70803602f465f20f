"""The command line, run in this process."""

import io
import re
import shlex
import sys
from contextlib import redirect_stderr, redirect_stdout
from unittest.mock import patch

import pytest
from krr_tf_cli.main import run


def krr_tf_command(line, status=0, warning=None):
    """What the command prints, or with a status its message. It warns only if expected to."""
    out, err = io.StringIO(), io.StringIO()
    with (
        patch.object(sys, "argv", shlex.split(line)),
        redirect_stdout(out),
        redirect_stderr(err),
        pytest.raises(SystemExit) as stopped,
    ):
        run()
    assert stopped.value.code == status, f"{line}\n{err.getvalue()}"
    warned = re.search(f"Warning{f': .*{warning}' if warning else ''}", err.getvalue())
    assert bool(warned) == bool(warning), f"{line}\n{err.getvalue()}"
    return (err if status else out).getvalue()
