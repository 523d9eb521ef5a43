import json

import pytest
from numpy.testing import assert_allclose

from tests.recorded_results import CASES, FILE, results

RECORDED = json.loads(FILE.read_text())


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_results_are_those_on_record(case):
    found = results(case)
    assert list(found) == list(RECORDED[case])
    for key, values in found.items():
        # The searches stop at about five digits, and where depends on the processor's rounding.
        assert_allclose(values, RECORDED[case][key], rtol=1e-4, atol=1e-6, err_msg=key)
