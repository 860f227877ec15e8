"""Candidates that stop early, against a cross-validation in which every one finishes."""

import numpy as np
import pytest
from support import fit, make_panel

from panelcf import CV
from panelcf.model_selection import racing


@pytest.mark.parametrize("criterion", ["mspe", "gmspe"])
def test_beaten_candidates_stop_early_and_leave_the_choice_as_it_is(monkeypatch, criterion):
    data, options = make_panel(60), {"method": "mc", "cv": CV("placebo", criterion=criterion)}
    raced = fit(data, **options).cv_table
    monkeypatch.setattr(racing, "_CLEAR_SES", 1e9)
    full = fit(data, **options).cv_table
    dropped = raced["folds"] == 2
    assert dropped.any()
    assert (full["folds"] == 5).all()
    assert raced[["chosen", "eligible", "att"]].equals(full[["chosen", "eligible", "att"]])
    np.testing.assert_allclose(raced["score"][~dropped], full["score"][~dropped], rtol=1e-3)
    assert (raced["score"][dropped] > raced["score"].min()).all()
    assert (abs(raced["score"] - full["score"]) < 2 * raced["se"])[dropped].all()
    # FEct is far behind, but as least squares it could win a tie.
    assert raced["score"][0] > 2 * raced["score"].min()
    assert raced["folds"][0] == 5


def test_too_few_placebos_drop_nothing():
    assert (fit(make_panel(16), method="mc").cv_table["folds"] == 5).all()
