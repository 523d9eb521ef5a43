import pytest

from examples.published import STUDIES, page
from tests.support import ROOT


@pytest.mark.parametrize("study", STUDIES, ids=lambda study: study.__name__)
def test_figures_agree_with_the_paper(study):
    figures = list(study())
    assert figures
    assert [figure for figure in figures if not figure.agrees] == []


def test_the_page_lists_every_figure_as_printed():
    def without_ours(text):
        return [line.split("|")[:3] for line in text.splitlines()]

    stored = (ROOT / "docs/published.md").read_text(encoding="utf-8")
    assert without_ours(stored) == without_ours(page()), "Run `make published`."
