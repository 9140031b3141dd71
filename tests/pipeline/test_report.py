import math

import numpy as np
import pytest
from scipy import stats

from crnpf.measures import Estimate
from crnpf_pipeline.report.scorecard import verdict
from crnpf_pipeline.views.summaries import proportion
from crnpf_pipeline.views.table import Table


@pytest.mark.parametrize(
    ("printed", "ours", "collapsed", "expected"),
    [
        # Standard errors of 3 and 4 combine to 5.
        ([0, -6, 6], Estimate(14.9, 6.9, 22.9), 0, "agrees"),
        ([0, -6, 6], Estimate(15.1, 7.1, 23.1), 0, "differs"),
        ([0], Estimate(11.9, 3.9, 19.9), 1, "agrees"),
        (None, Estimate(1, 0, 2), 0, "differs"),
        (None, Estimate(math.nan, math.nan, math.nan), 10, "collapsed"),
    ],
)
def test_verdicts(printed, ours, collapsed, expected):
    assert verdict(printed, ours, collapsed, 10) == expected


@pytest.mark.parametrize("hits", [0, 11, 16])
def test_the_interval_of_a_share_is_wilsons(hits):
    wilson = stats.binomtest(hits, 16).proportion_ci(2 * stats.norm.cdf(2) - 1, "wilson")
    assert proportion(np.arange(16) < hits) == pytest.approx((hits / 16, *wilson))


def test_text_stays_text():
    table = Table(
        ["name", "error"],
        [["=1+1", Estimate(-1.0, -2.0, 0.0)], [r"<b>a|b</b> _x_ [a](b) \input{f} 5%", None]],
    )
    assert table.to_csv().splitlines()[:2] == ["name,error,error low,error high", "'=1+1,-1,-2,0"]
    assert r"| &lt;b&gt;a\|b&lt;/b&gt; \_x\_ [a]\(b) \\input{f} 5% |" in table.to_markdown()
    assert r"\_x\_ [a](b) \textbackslash{}input\{f\} 5\% &" in table.to_latex()
