import base64
import html
import re

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import ebayes as eb
from tests.support import column, eight_schools, lip_cancer, rat_tumors, toxoplasmosis


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def grouped():
    return eb.Normal([1, 5, 2, 9, 4, 0, None, 8, 3], 1, by=list("ababababc"))


def test_plots_show_the_fit():
    comparison = eb.compare(toxoplasmosis(), full="quadrature", seed=0)
    fit = comparison.fits["reml"]
    assert_allclose(np.sort(eb.plot_shrinkage(fit).lines[-1].get_xdata()), np.sort(column(fit)))
    lines = {line.get_label(): line.get_ydata() for line in eb.plot_risk(fit).lines}
    assert_allclose(lines["empirical Bayes"], eb.risk_curves(fit).eb_risk)
    assert eb.plot_variance(comparison).lines[-1].get_xdata()[0] == fit.prior["variance"]
    residuals = fit.model.observed / np.sqrt(fit.prior["variance"] + fit.model.se**2)
    assert_allclose(eb.plot_residuals(fit).lines[-1].get_ydata(), np.sort(residuals))
    given = pyplot.subplots()[1]
    assert eb.plot_intervals(comparison, ax=given) is given
    assert given.get_legend_handles_labels()[1] == ["raw", *comparison.fits]


@pytest.mark.parametrize("study", [eight_schools, rat_tumors, lip_cancer, grouped])
def test_report_is_self_contained_and_leads_with_the_verdict(study, tmp_path):
    comparison = eb.compare(study(), full="quadrature", seed=0)
    page = comparison.report(tmp_path / "report.html").read_text(encoding="utf-8")
    parts = comparison.verdict, "<img", "Diagnostics<", "Units<"
    order = [html.unescape(page).index(part) for part in parts]
    assert order == sorted(order)
    assert {link[:5] for link in re.findall(r'(?:src|href)="([^"]*)', page)} == {"data:"}


def test_users_text_stays_text(tmp_path):
    names = ["<script>x</script>", r"$\bad{$", "a&b", "c", "d"]
    comparison = eb.compare(eb.Normal([1, 5, 2, 9, 4], 1, unit=names), full="quadrature", seed=0)
    page = comparison.report(tmp_path / "r.html", "<b>Title").read_text(encoding="utf-8")
    images = "".join(base64.b64decode(x).decode() for x in re.findall(r'base64,([^"]*)', page))
    assert "<script>x" not in page + images + comparison._repr_html_()
    assert "&lt;b&gt;Title" in page
    assert r"$\bad{$" in images
