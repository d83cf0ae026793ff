import mpmath
import numpy as np
import pytest

import homoclinic as hc

FORMS = {
    "Beverton-Holt": lambda x, b: 3 * x / (1 + 2 * x),
    "Hassell": lambda x, b: x * (1 + x) ** -b,
    "Maynard Smith-Slatkin": lambda x, b: x / (1 + x**b),
    "Hill": lambda x, b: x**7.5 / (2 + x**7.5),
    "Holling IV": lambda x, b: x * x / (1 + x + x * x),
    "reciprocal": lambda x, b: x * (1 / (2 + 3 * x)),
    "Moebius": lambda x, b: (1 - x) / (2 + x),
    "softsign": lambda x, b: -x / (1 + abs(x)),
    "root": lambda x, b: x / (1 + x * x) ** 0.5,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_the_slope_of_a_saturating_term_does_not_cancel(form):
    class Saturating(hc.DiscreteMap):
        b: float = 1.0
        state = {"x": 1.0}

        def rule(self, x):
            return form(x, self.b)

    points = [1e-9, 0.7, 1e3, 1e7, 1e13, 1e30]
    with mpmath.workdps(400):
        expected = [float(mpmath.diff(lambda x: form(x, 1), x)) for x in points]
    np.testing.assert_allclose(Saturating().jacobian({"x": points}).ravel(), expected, rtol=1e-9)


def test_a_ratio_of_two_variables_has_both_slopes():
    class Share(hc.DiscreteMap):
        state = {"x": 1.0, "y": 1.0}

        def rule(self, x, y):
            return x / (x + y), np.exp(y) / (1 + np.exp(y))

    expected = [[1e-38, -1e-20], [0, np.exp(-100)]]
    np.testing.assert_allclose(Share().jacobian((1e20, 100)), expected, rtol=1e-12)
