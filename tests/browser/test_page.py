"""The report in headless Chromium. `make browser` runs this; `make test` does not."""

import os
import shutil

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

import ebayes as eb


@pytest.fixture
def page():
    """A page that fails the test on any console error or request that leaves its own file."""
    program = os.environ.get("CHROMIUM") or shutil.which("chromium")
    assert program, "Install Chromium, or name it in the variable CHROMIUM."
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        page, errors, requests = browser.new_page(offline=True), [], []
        page.on("console", lambda message: errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(str(error)))
        page.on("request", lambda request: requests.append(request.url))
        yield page
        assert errors == []
        assert [url for url in requests if not url.startswith(("data:", "blob:"))] == [page.url]


def cells(page, column):
    return page.locator(f".units tbody td:nth-child({column})").all_text_contents()


def opened(page, model, path):
    page.goto(eb.compare(model, full="quadrature", seed=0).report(path).as_uri())
    expect(page.locator("#search")).to_be_visible()


def test_sorting_searching_and_a_phone(page, tmp_path):
    names = ["</script><script>console.log(1)</script>", "b10", "b9", "Boston", "=1+1", "$x$"]
    opened(page, eb.Normal([3, -20, 100, -4, None, 9], 1, unit=names), tmp_path / "r.html")
    assert cells(page, 1) == names
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    for order in ([1, 3, 0, 5, 2, 4], [2, 5, 0, 3, 1, 4]):
        page.get_by_role("button", name="raw").click()
        assert cells(page, 1) == [names[i] for i in order]
    page.locator("#search").fill("bos")
    assert cells(page, 1) == ["Boston"]
    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_every_one_of_100_000_units_can_be_found_in_under_5_mb(page, tmp_path):
    rng = np.random.default_rng(0)
    se, names = rng.uniform(0.5, 1.5, 100_000), [f"site {i}" for i in range(100_000)]
    opened(page, eb.Normal(rng.normal(0, np.hypot(se, 1)), se, unit=names), tmp_path / "r.html")
    assert (tmp_path / "r.html").stat().st_size < 5e6
    page.locator("#search").fill("site 99999")
    assert cells(page, 1) == ["site 99999"]
