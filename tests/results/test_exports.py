"""A summary for a notebook or a paper, in which users' text stays text."""

import pytest

from gamncv import gam

LEVEL = "<b>$a_1$ | 5% & \\x{}*"


@pytest.fixture
def fit(sim):
    data = sim.assign(g=(sim["x"] > 0.5).map({False: "(first)", True: LEVEL}))
    return gam("y ~ g + s(t, k=5)", data, method="REML")


def test_a_fit_shows_its_summary_in_a_notebook(fit):
    assert fit._repr_html_().count("<table") == 2
    assert "g&lt;b&gt;$a_1$" in fit._repr_html_()


def test_markdown(fit):
    lines = fit.summary().to_markdown().splitlines()
    (row,) = (line for line in lines if line.startswith("| g"))
    assert row.startswith(r"| g&lt;b&gt;&#36;a\_1&#36; \| 5% &amp; \\x{}\* | ")
    assert float(row.split(" | ")[1]) == pytest.approx(fit.coef.iloc[1], rel=1e-3)
    assert {line.replace(r"\|", "").count("|") for line in lines if line.startswith("|")} == {7}


def test_latex(fit):
    text = fit.summary().to_latex()
    label = r"g\textless{}b\textgreater{}\$a\_1\$ \textbar{} 5\% \& \textbackslash{}x\{\}{*} & "
    assert float(text.split(label)[1].split()[0]) == pytest.approx(fit.coef.iloc[1], rel=1e-3)
    assert r"y \textasciitilde{} g" in text
    assert text.count(r"\begin{tabular}{lrrrrl}") == 2
