"""Numba is optional: whatever state it is in, the numbers are the same."""

import os
import subprocess
import sys

import pytest
from support import HANG

from panelcf._progress import planned
from panelcf.solvers.stacked import engines

SCRIPT = """
import sys
from panelcf import datasets, fect
data = datasets.simulate("factors", n_units=60, r=2, sigma=1)
for method, setting in (("ife", {"r": 2}), ("mc", {"lam": 0.01})):
    res = fect("y ~ d", data, ["unit", "time"], method, nboots=%d, progress=True, **setting)
    print(f"{res.bse.iloc[0]:.4f}")
print(any(name.endswith(".compiled.mc_draws") for name in sys.modules))
"""


def run(folder, draws=100, switch="1"):
    command, env = [sys.executable, "-c", SCRIPT % draws], os.environ | {"PANELCF_COMPILED": switch}
    done = subprocess.run(
        command, cwd=folder, env=env, capture_output=True, text=True, check=True, timeout=HANG
    )
    *errors, compiled = done.stdout.split()
    return errors, compiled == "True", done.stderr


def test_a_broken_numba_or_the_switch_changes_no_number(tmp_path):
    pytest.importorskip("numba")
    errors, compiled, said = run(tmp_path)
    assert compiled
    assert "failed" not in said
    assert run(tmp_path, switch="0")[:2] == (errors, False)
    (tmp_path / "numba.py").write_text("raise AttributeError('out of order')")
    *found, said = run(tmp_path)
    assert found == [errors, False]
    assert "Numba failed, so panelcf goes on without it: AttributeError('out of order')" in said


def test_few_draws_never_wait_for_the_compiler(tmp_path):
    assert not run(tmp_path, draws=99)[1]


@pytest.mark.parametrize("progress", [True, False])
def test_the_wait_is_explained_once_to_whoever_watches(progress, capsys):
    pytest.importorskip("numba")
    notice = engines._notice()
    with planned(progress, "Fit", [1]):
        notice.on_start(None), notice.on_start(None)
    assert capsys.readouterr().err.count("Compiling panelcf's solver") == progress
