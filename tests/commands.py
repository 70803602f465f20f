"""The command line, run in this process."""

import io
import shlex
import sys
from contextlib import redirect_stderr, redirect_stdout
from unittest.mock import patch

import pytest
from krr_tf_cli.main import run


def krr_tf_command(line, status=0):
    """What the command prints, or with a status its message."""
    out, err = io.StringIO(), io.StringIO()
    with (
        patch.object(sys, "argv", shlex.split(line)),
        redirect_stdout(out),
        redirect_stderr(err),
        pytest.raises(SystemExit) as stopped,
    ):
        run()
    assert stopped.value.code == status, f"{line}\n{err.getvalue()}"
    assert "Warning" not in err.getvalue(), f"{line}\n{err.getvalue()}"
    return (err if status else out).getvalue()
