import numpy as np
import pytest
from scipy import integrate, stats

from driftline.numerics import skewed_t


@pytest.mark.parametrize(("dof", "skew"), [(2.5, 0.5), (4.3, -0.6), (6.5, -0.1), (50, 0)])
def test_it_is_a_two_piece_t_standardised(dof, skew):
    def density(x):
        return stats.t.pdf(x / (1 + skew * np.sign(x)), dof)

    def moment(power, below=np.inf):
        pieces = ((-np.inf, min(below, 0)), (0, max(below, 0)))
        return sum(integrate.quad(lambda x: x**power * density(x), *piece)[0] for piece in pieces)

    mean, shape = moment(1), np.log(dof - 2)
    sd = np.sqrt(moment(2) - mean**2)
    for z in (-5.0, -0.3, 2.0):
        x = mean + sd * z
        assert skewed_t.logpdf(z, shape, skew) == pytest.approx(np.log(sd * density(x)), abs=1e-5)
        # The distribution function comes from a table.
        assert skewed_t.as_normal(z, shape, skew) == pytest.approx(stats.norm.ppf(moment(0, x)), abs=0.003)
    quantile, shortfall = skewed_t.lower_tail(0.01, shape, skew)
    assert moment(0, mean + sd * quantile) == pytest.approx(0.01, rel=0.005)
    assert shortfall == pytest.approx((moment(1, mean + sd * quantile) / 0.01 - mean) / sd, rel=0.005)
