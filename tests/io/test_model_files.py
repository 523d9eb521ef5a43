import json

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from ebayes.fitting.options import SECTIONS
from tests.support import command

WORDS = ["", "rate", "se", "city", "~ se", "~", "ml", "npmle", "james-stein", "rate > 0", "drop"]
SCALARS = st.sampled_from([*WORDS, -1, 0, 1, 3, 0.5, 1e300, True])
VALUES = st.one_of(
    SCALARS,
    st.lists(SCALARS, max_size=2),
    st.dictionaries(st.sampled_from(["file", "mean", "ratio", "sd", "where"]), SCALARS, max_size=2),
)
KEYS = st.sampled_from([(name, key) for name, keys in SECTIONS.items() for key in keys])


def toml(value):
    if not isinstance(value, dict):
        return json.dumps(value)
    return "{" + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + "}"


@pytest.mark.slow
@settings(max_examples=200)
@given(changes=st.dictionaries(KEYS, VALUES, min_size=1, max_size=2))
@example(changes={("fit", "method"): "james-stein", ("fit", "target"): {"ratio": "se"}})
def test_any_model_file_fits_or_gets_one_message(changes, tmp_path_factory):
    start = {("data", "dataset"): "toxoplasmosis", ("model", "estimate"): "rate"}
    keys = start | {("model", "se"): "se"} | changes
    path = tmp_path_factory.mktemp("any") / "m.toml"
    path.write_text("\n".join(f"{a}.{b} = {toml(value)}" for (a, b), value in keys.items()))
    result = command("fit --format csv", path)
    if result.exit_code:
        assert (result.exit_code, len(result.stderr.splitlines())) == (2, 1)
    else:
        assert result.stdout.startswith("unit,")
