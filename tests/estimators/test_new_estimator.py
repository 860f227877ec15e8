"""A new estimator is one class, its solution and a line in the registry.

This one is multiplicative, so it needs the outcome as given: a unit's counterfactual is the clean
units' mean path, scaled to the unit's own untreated total.
"""

import json
import runpy
from dataclasses import dataclass

import joblib
import numpy as np
import pytest
from matplotlib.figure import Figure
from support import INDEX, fit, make_panel, quietly, resample

import panelcf
from panelcf.cli import flags, main
from panelcf.estimators.base import Estimator, Solution
from panelcf.estimators.registry import METHODS, Method


@dataclass(frozen=True)
class RatioSolution(Solution):
    path: np.ndarray

    def effect(self, problem, units=None):
        size = (problem.weight * problem.y).sum(axis=1) / (problem.weight @ self.path)
        return problem.y - np.outer(size, self.path)


@dataclass(frozen=True)
class Ratio(Estimator):
    def fit(self, problem, stopping, counts, start):
        copies = ~problem.imputed.any(axis=1) * (1.0 if counts is None else counts)
        return RatioSolution(np.zeros(len(problem.x)), copies @ problem.y / copies.sum())


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(METHODS, "ratio", Method("Ratio DiD", Ratio))
    # Workers could not import the estimator from this file.
    with joblib.parallel_config(backend="sequential"):
        yield


def proportional_panel(n=40, noise=0.5):
    """Units differ in size tenfold and grow at one rate, and treatment adds 2."""
    data, rng = make_panel(n), np.random.default_rng(1)
    untreated = (1 + 9 * data["unit"] / n) * 10 * 1.1 ** (data["time"] - 2000)
    return data.assign(y=untreated + 2 * data["d"] + noise * rng.normal(size=len(data)))


def by_hand(data, back=0):
    """Return the mean effect of the treated cells, or of the ``back`` periods before onset."""
    y, d = (data.pivot(index="unit", columns="time", values=v).to_numpy() for v in "yd")
    path, effects = y[~d.any(axis=1)].mean(axis=0), []
    for own, onset in zip(y[d.any(axis=1)], d[d.any(axis=1)].argmax(axis=1), strict=True):
        gap = own - path * own[: onset - back].sum() / path[: onset - back].sum()
        effects += list(gap[onset - back : onset] if back else gap[onset:])
    return np.mean(effects)


def test_it_sees_the_outcome_as_given():
    data = proportional_panel(noise=0)
    assert fit(data, "y ~ d", method="ratio").att == pytest.approx(2)
    assert abs(fit(data, "y ~ d").att - 2) > 10


def test_it_sees_the_covariates_as_given(monkeypatch):
    seen, original = [], Ratio.fit
    monkeypatch.setattr(Ratio, "fit", lambda *given: seen.append(given[1]) or original(*given))
    data = proportional_panel()
    quietly(fit, data, "y ~ d + z + x1", method="ratio")  # the unit effects absorb z
    np.testing.assert_array_equal(seen[0].x.reshape(1, -1), data[["x1"]].T)


def test_it_gets_inference_and_tests():
    data = proportional_panel()
    res = fit(data, "y ~ d", method="ratio", nboots=60)
    assert res.att == pytest.approx(by_hand(data))
    assert res.effects().draws.iloc[3, 0] == pytest.approx(by_hand(resample(data, res, 3)))
    assert res.placebo_test(2).estimate == pytest.approx(by_hand(data, back=2))
    left_out = np.array([by_hand(data[data["unit"] != unit]) for unit in range(40)])
    jackknife = fit(data, "y ~ d", method="ratio", vartype="jackknife")
    assert jackknife.bse.iloc[0] == pytest.approx(np.sqrt(39) * left_out.std())
    assert res.sensitivity(periods=1).se > 0
    assert res.permutation_test(19).pvalue == 0.05
    assert panelcf.backtest({"fe": fit(data, "y ~ d"), "ratio": res}).preferred == "ratio"


def test_it_gets_the_parametric_bootstrap():
    res = fit(proportional_panel(), "y ~ d", method="ratio", vartype="parametric", nboots=200)
    clean, rng = proportional_panel(noise=0), np.random.default_rng(0)
    noisy = (clean.assign(y=clean["y"] + 0.5 * rng.normal(size=len(clean))) for _ in range(150))
    assert res.bse.iloc[0] == pytest.approx(np.std([by_hand(one) for one in noisy]), rel=0.25)


def test_it_is_refused_what_it_does_not_declare():
    with pytest.raises(panelcf.PanelError, match='vartype="analytic" is for'):
        fit(proportional_panel(), "y ~ d", method="ratio", vartype="analytic")
    with pytest.raises(panelcf.PanelError, match='method="ratio" does not take one'):
        fit(proportional_panel(), "y ~ d", method="ratio", r=2)
    with pytest.raises(panelcf.PanelError, match="implies no fixed weights"):
        fit(proportional_panel(), "y ~ d", method="ratio").implied_weights()


@pytest.mark.usefixtures("rough_figures")
def test_it_is_named_everywhere(tmp_path, capsys):
    data = proportional_panel()
    res = fit(data, "y ~ d", method="ratio", nboots=50)
    for shown in (res, res.placebo_test()):
        assert "Ratio DiD" in str(shown)
    assert "Factors" not in str(panelcf.compare([res]))
    assert res.plot("counterfactual", Figure().subplots()).lines
    res.report(tmp_path / "report.html", diagnostics=False)
    assert "Ratio DiD estimates the average" in (tmp_path / "report.html").read_text("utf-8")
    data.to_csv(file := tmp_path / "panel.csv", index=False)
    line = [str(file), "y ~ d", "--index", *INDEX, "--method", "ratio", "--nboots", "50", "--json"]
    assert main(line) == 0
    assert json.loads(capsys.readouterr().out)["att"]["estimate"] == pytest.approx(res.att)
    runpy.run_path(flags.__file__)["_parser"]().print_help()  # as a new process would load it
    assert "auto, ratio" in " ".join(capsys.readouterr().out.split())
