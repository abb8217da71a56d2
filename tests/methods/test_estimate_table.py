"""Tables of cells, on arrays."""

import numpy as np
import pytest

from simsize.errors import InputError
from simsize.methods import estimate
from simsize.stats.stopping import Running, RunningSums
from tests.support.offline import OfflineStudy, question, vectorised

simulate = vectorised(lambda rng, replicates, n, shift, sd: {"y": rng.normal(shift, sd / n**0.5, replicates)})


def table(quantities=None, sds=(1, 3), **keys):
    scenarios = {"a": {"shift": 1, "sd": {"choices": list(sds)}}, "null": {"shift": 0, "sd": 1}}
    asked = {"design": {"n": {"choices": [1, 4]}}, "scenarios": scenarios}
    return question(**{**asked, "estimate": quantities or {"y": "a.y"}, **keys})


def fixed(count):
    return {"options": {"estimate": {"replicates": count}}}


def counts(answer):
    return [cell["replicates_used"] for cell in answer.details["cells"]]


def test_each_cell_stops_by_its_own_rule():
    found = OfflineStudy(simulate, 1).run(table({"y": {"of": "a.y", "half_width": 0.1}}), 10**5).answer
    assert [(c.design["n"], c.assumptions["sd"]) for c in found.designs] == [(1, 1), (1, 3), (4, 1), (4, 3)]
    assert counts(found) == pytest.approx([384, 3457, 96, 864], rel=0.3)
    assert all(c.constraints["y"].se == pytest.approx(0.051, abs=0.002) for c in found.designs)


def test_a_new_row_or_quantity_reuses_what_is_stored():
    study = OfflineStudy(simulate, 1)
    first = study.run(table(**fixed(500)), 10**5).answer
    more = study.run(table({"y": "a.y", "s": "sd(a.y)"}, (1, 2, 3), **fixed(500)), 10**5).answer
    assert study.spent == 6 * 500
    assert more.designs[0].constraints["y"] == first.designs[0].constraints["y"]
    assert [c.constraints["s"].estimate for c in more.designs[:3]] == pytest.approx([1, 2, 3], rel=0.1)


def test_cells_share_a_scenario_that_does_not_vary():
    study = OfflineStudy(simulate, 1)
    found = study.run(table({"gap": "a.y - null.y"}, (2, 3), **fixed(400)), 10**5).answer
    assert study.spent == 2 * 3 * 400
    assert found.designs[1].assumptions == {"a.sd": 3}
    assert found.designs[1].constraints["gap"].se == pytest.approx((10 / 400) ** 0.5, rel=0.1)


def test_a_short_budget_is_shared_evenly_and_the_rest_is_named():
    found = OfflineStudy(simulate, 1).run(table(**fixed(500)), 1000).answer
    assert (found.status, counts(found)) == ("undecided", [250] * 4)
    assert "That takes 1,000 more" in found.notes[0]


def test_a_condition_that_never_holds_does_not_take_the_budget():
    study = OfflineStudy(simulate, 1)
    found = study.run(table({"m": "mean_if(a.y, a.y > 99)"}, (1,)), 10**7).answer
    assert (found.status, study.spent) == ("undecided", 200_000)
    assert "more" not in found.notes[0]
    assert "m has no estimate" in found.notes[-1]


def test_constraints_leave_designs_out():
    found = OfflineStudy(simulate, 1).run(table(constraints={"big": "n > 2"}, **fixed(50)), 1000).answer
    assert {cell.design["n"] for cell in found.designs} == {4}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"design": {"n": {"min": 1, "max": 6000, "step": 1}}}, "12,000 is past the limit"),
        ({"design": {"n": {"min": 1, "max": 60}}}, "a step or choices"),
        ({"estimate": {"q": "quantile(a.y, 0.999)"}, **fixed(1000)}, "at least 3,688 replicates"),
        ({"constraints": {"big": "n > 9"}}, "no design is left"),
    ],
)
def test_a_table_that_cannot_be_made_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        estimate.check(table(**keys))


def test_the_final_estimate_is_the_last_of_the_running_ones():
    values = np.random.default_rng(1).normal(5, 1, (300, 2)).cumsum(axis=1)
    values[::7, 0] = values[::5, 1] = np.nan

    def ratio(means):
        return means[..., 0] / means[..., 1]

    pairs = (Running.final(values, ratio), RunningSums(ratio).add(values))
    for final, running in pairs, (Running.final(values[:, :1]), Running.of(values[:, 0])):
        assert np.hstack([*vars(final).values()]) == pytest.approx(np.hstack([*vars(running[-1:]).values()]))
