"""No text of a user's is run, by any route. The data are simulated."""

import sys
from contextlib import contextmanager, suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import ebayes as eb
from ebayes.data.formula import build_terms
from ebayes.io import saved
from tests.support import command, refused

_rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {"y": _rng.normal(size=24), "x": _rng.uniform(1, 2, 24), "g": [*"abc"] * 8, "h": [*"pq"] * 12}
)
HIDDEN = "isin(h, ['p', '`', open('marker', 'w').close(), '`'])"
"""Between the two backticks, a call looks like part of a column's name."""
ROUTES = {
    "mean": ("mean", f"~ {HIDDEN}"),
    "braces": ("mean", f"~ {{{HIDDEN}}}"),
    "slope": ("mean", f"~ 1 + ({HIDDEN} | g)"),
    "spread": ("spread", f"~ {HIDDEN}"),
    "target": ("target", f"~ {HIDDEN}"),
    "known mean": ("mean", HIDDEN),
}
_compiled = []


def _listen(event, arguments):
    if _compiled and event == "compile":
        source = arguments[0]
        _compiled.append(source.decode() if isinstance(source, bytes) else repr(source))


sys.addaudithook(_listen)


@contextmanager
def nothing_compiled():
    """Python announces all source that it compiles, for eval, exec and ast.parse alike."""
    _compiled[:] = [""]
    try:
        yield
    finally:
        sources, _compiled[:] = _compiled[1:], []
    assert [s for s in sources if "marker" in s[:200] or "<ast." in s[:9]] == []


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    assert not (tmp_path / "marker").exists()


def fitted(key, text, data=DATA):
    if key == "target":
        return eb.fit(eb.Normal("y", 1, data=data), "james-stein", target=text)
    return eb.fit(eb.Normal("y", 1, data=data, **{key: text}))


@pytest.mark.parametrize("route", ROUTES)
def test_in_python(route):
    with refused("cannot read"):
        fitted(*ROUTES[route])


@pytest.mark.parametrize("route", ROUTES)
def test_in_a_model_file(route, folder):
    key, text = ROUTES[route]
    DATA.to_csv("data.csv", index=False)
    section = '[fit]\nmethod = "james-stein"\n' if key == "target" else ""
    (folder / "study.toml").write_text(
        f'[data]\nfile = "data.csv"\n[model]\nestimate = "y"\nse = "x"\n{section}{key} = "{text}"'
    )
    assert command("fit study.toml").exit_code == 2


@pytest.mark.parametrize("route", [*ROUTES][:-1])
def test_in_a_saved_fit(route, monkeypatch):
    """The file is written with its formula replaced, and so has the right checksum."""
    key, text = ROUTES[route]
    harmless = text.replace(HIDDEN, "isin(h, ['p'])")
    fit, plain = fitted(key, harmless), saved.as_arrays

    def replaced(value):
        if isinstance(value, dict):
            return {name: replaced(part) for name, part in value.items()}
        return text if isinstance(value, str) and value == harmless else value

    with monkeypatch.context() as patch:
        patch.setattr(saved, "as_arrays", lambda content: plain(replaced(content)))
        patch.setattr(saved, "_read", lambda *_: fit)
        fit.save("fit.nc")
    with refused("cannot read"):
        eb.load("fit.nc")


NOISE = st.lists(st.sampled_from([*"`'\"{}()[],\\ #\n", "x", "'`'", '"`"', "`'`"]), max_size=4)
FRAMES = ["isin(h, [%s])", "{%s}", "I(%s)", "C(h, levels=[%s])", "scale(x, %s)", "(%s | g)", "%s"]


@settings(max_examples=400)
@given(st.sampled_from(FRAMES), NOISE, NOISE)
@example(FRAMES[0], ["'`'", ","], [",", "'`'"])
def test_whatever_quotes_stand_around_a_call(frame, before, after):
    term = frame % "".join([*before, "open('marker', 'w')", *after])
    with nothing_compiled():
        for arguments in ({"mean": f"~ {term}"}, {"spread": f"~ {term}"}, {"mean": term}):
            with suppress(eb.InputError):
                eb.Normal("y", 1, data=DATA, **arguments)


@given(st.text("'\"{}()[],\\ #:+", max_size=6), st.text('`"{}()[], #', max_size=6))
def test_names_and_text_stay_what_they_are(in_name, in_text):
    name, text = f"marker{in_name}", f"marker{in_text}"
    data = DATA.assign(**{name: DATA.x}, h=DATA.h.replace("p", text))
    formula = f"~ 0 + `{name}` + {{2 * `{name}`}} + isin(h, ['{text}'])"
    with nothing_compiled():
        matrix = build_terms(formula, eb.Normal("y", 1, data=data).rows)[1]
    assert_array_equal(matrix, np.column_stack([DATA.x, 2 * DATA.x, DATA.h == "p"]))


@pytest.mark.parametrize("term", ["(" * 60 + "x" + ")" * 60, "I(" + "-" * 60 + "x)"])
def test_nesting_has_a_limit_and_a_long_sum_is_no_nest(term):
    with refused("levels of nesting", "limit is 50"):
        fitted("mean", f"~ {term}")
    total = eb.Normal("y", 1, data=DATA, mean=f"~ I({'+'.join('x' * 2000)})")
    assert total.design.size == 2
