import numpy as np
import pytest

from ebayes.numerics.densities import NUMPY
from ebayes.numerics.derivatives import SYMBOLS, Evaluator, derivative, variable

X, A = np.linspace(0.3, 2.5, 7), np.linspace(1, 4, 7)
FORMULAS = {
    **{name: lambda xp, x, a, name=name: getattr(xp, name)(a * x) for name in vars(SYMBOLS)},
    "eq": lambda xp, x, a: xp.eq(a, 2) * x**3 + xp.eq(a, 4) * x,
    "arithmetic": lambda xp, x, a: (1 - x) * (x + 2) / (3 + x * a) - -x + 2 / x - (0 * x - 1 * x),
    "powers": lambda xp, x, a: x**2 + x**a + a**x + x**-0.5 + np.float64(2) * x**1,
}


@pytest.mark.parametrize("name", FORMULAS)
def test_three_derivatives_are_the_differences_of_the_one_before(name):
    formula, evaluate = FORMULAS[name](SYMBOLS, variable("x"), variable("a")), Evaluator(a=A)
    assert evaluate([formula], {"x": X})[0] == pytest.approx(FORMULAS[name](NUMPY, X, A))
    for _ in range(3):
        up, down = (evaluate([formula], {"x": X + step})[0] for step in (1e-6, -1e-6))
        formula = derivative(formula, "x")
        slope = evaluate([formula], {"x": X})[0]
        assert slope == pytest.approx((up - down) / 2e-6, rel=1e-6, abs=1e-7)
