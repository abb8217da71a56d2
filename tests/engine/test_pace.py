"""Task sizes and forecasts, on made-up timings."""

import pytest

from simsize.engine.lease import Pace
from simsize.evidence.ledger import Progress
from simsize.views.listings import progress_display


@pytest.mark.parametrize("start", [5, 15, 28])
def test_a_program_that_is_slow_to_start_gets_large_tasks(start):
    pace, counts = Pace(block=1, pieces=2), []
    for _ in range(20):
        counts.append(pace.piece(1, 10**6, 4))
        pace.record(counts[-1], start + 0.01 * counts[-1])
    assert min(counts[-5:]) >= 500
    assert start + 0.01 * max(counts) <= 60


@pytest.mark.parametrize(
    ("done", "capped", "foretold"), [(500, False, True), (1, False, False), (500, True, False)]
)
def test_time_left_is_told_only_when_it_can_be_known(capsys, done, capped, foretold):
    with progress_display("study", True) as show:
        show(Progress(0, 1000, 1, False, True, capped))
        show(Progress(done, 1000, 1, False, False, capped))
    assert capsys.readouterr().err.endswith(" left\n") == foretold
