"""`choose` and the cautions, on a study whose exact power is known."""

import json
import math
import shutil
import subprocess
import sys
import time

import pytest
from click.testing import CliRunner

import simsize
from simsize.answers import checks
from simsize.cli import cli
from simsize.records import Caution
from simsize.store import answers
from simsize.views.blocks import Table, as_text
from tests import small_study

PROMISE = "With 95% confidence"


@pytest.fixture(scope="module")
def searched(tmp_path_factory):
    file = small_study.write(tmp_path_factory.mktemp("searched"))
    with simsize.load_study(file, file.with_name("s.db")) as study:
        study.run(budget=1200, workers=1)
    return file


@pytest.fixture
def db(searched, tmp_path):
    return shutil.copytree(searched.parent, tmp_path / "copy") / "s.db"


@pytest.fixture
def study(db):
    with simsize.load_study("z", db) as opened:
        yield opened


def codes(result):
    return [caution.code for caution in result.cautions]


def command(db, *words):
    done = CliRunner().invoke(cli, [*words, "--db", str(db)])
    assert done.exit_code == 0, done.output
    return done


@pytest.mark.filterwarnings("ignore:The question does not use")
def test_a_choice_leads_the_answer_for_as_long_as_it_holds(study, db, tmp_path):
    before = study.results()
    choice = study.choose({"n": 60}, or_safer=True, note="<b>the funder's</b>", workers=1)
    assert (choice.attempts[0].verdict, choice.status) == ("refuted", "confirmed")
    assert small_study.power(choice.design.n) > 0.9 < choice.constraints.power.low
    assert choice.replicates == sum(attempt.replicates for attempt in choice.attempts) <= 20_000

    result = study.results()
    assert (result.chosen.design, result.chosen.note) == (choice.design, "<b>the funder's</b>")
    assert (result.designs, result.spent) == (before.designs, before.spent)
    assert repr(result).index(f"Chosen: n={choice.design.n}") < repr(result).index("-----")
    assert "&lt;b&gt;the funder" in result._repr_html_()
    assert f"n={choice.design.n}" in command(db, "list").stdout

    unrelated = study.revise(scenarios={"null": {"effect": 0}}, outcomes={"big": "z > 3"}, on_failure="drop")
    assert unrelated.chosen.design == choice.design
    assert unrelated.replicates == before.replicates  # fresh replicates never join the search
    for edit in (
        {"thresholds": {"power": 0.99}},
        {"confidence": 0.99},
        {"outcomes": {"reject": "p < 0.02"}},
        {"scenarios": {"alternative": {"effect": 0.39}}},
        {"constraints": {"cap": f"n < {choice.design.n}"}},
        {"constraints": {"other": "alternative.z >= 1"}},
        {"design": {"n": {"min": 10, "max": 100}}},
    ):
        lapsed = study.revise(**edit, dry_run=True)
        assert lapsed.chosen is None and "no longer holds" in lapsed.notes[0], edit
    assert study.revise(thresholds={"power": 0.85}).chosen.design == choice.design


def test_a_named_design_is_never_swapped_and_the_result_says_how_to_go_on(study):
    # The powers are 0.59, 0.907 and 0.934.
    refuted = study.choose({"n": 60}, 2000, workers=1)
    assert (refuted.status, len(refuted.attempts), refuted.settle_with) == ("refuted", 1, None)
    assert small_study.power(refuted.safer.n) > 0.9
    close = study.choose({"n": 135}, 1000, workers=1)
    assert (close.status, close.design, close.replicates) == ("inconclusive", {"n": 135}, 1000)
    assert close.safer.n > 135 and (close.settle_with or math.inf) > 1000
    assert study.choose({"n": 150}, 3000, workers=1).status == "confirmed"


def test_the_first_allowance_fixes_the_horizon_so_no_later_one_is_another_chance(study):
    def width(allowance):
        power = study.choose({"n": 132}, allowance, workers=1).constraints.power
        return (power.high - power.low) * math.sqrt(allowance)

    fitted = width(500)
    assert width(600) > 1.4 * fitted and width(400) > 1.4 * fitted and width(500) == fitted


def test_a_scenario_that_joins_a_test_keeps_its_horizon_when_it_is_left_alone(study):
    study.choose({"n": 132}, 300, workers=1)
    study.revise(scenarios={"other": {"effect": 0.401}}, constraints={"also": "other.reject >= 0.9"})
    study.choose({"n": 132}, 1000, workers=1)
    study.revise(drop="power")
    also = study.choose({"n": 132}, 500, workers=1).constraints.also
    assert also.replicates == 500 and also.high - also.low > 6 * also.se  # at a horizon it would be 4.1


def test_another_block_is_another_test_of_the_same_design(tmp_path):
    simulator = "def simulate(n, effect, rng, replicates):\n"
    simulator += "    return {'p': 1.0 * (rng.normal(effect * (n / 2) ** 0.5, size=replicates) < 1.96)}\n"
    errors = []
    for block in (10, 25, 10):
        file = small_study.write(tmp_path, simulator, f"block = {block}\n{small_study.STUDY}")
        with simsize.load_study(file, tmp_path / "s.db") as study:
            study.run(budget=100, fresh=bool(errors), workers=1)
            errors.append(study.choose({"n": 132}, 100, workers=1).attempts[0].error)
    assert errors == pytest.approx([0.05 / 2, 0.05 / 6, 0.05 / 2])


def test_a_chosen_design_has_its_simulated_objectives(study):
    study.revise(minimize={"signal": "alternative.z"})
    choice = study.choose({"n": 200}, workers=1)
    assert choice.quantities.signal.low < 4 < choice.quantities.signal.high
    assert choice.objectives == {"participants": 400, "signal": choice.quantities.signal.estimate}


def test_error_that_was_spent_stays_spent_and_a_stream_goes_on(study):
    first = study.choose({"n": 132}, 100, only=True, workers=1)
    study.revise(scenarios={"alternative": {"effect": 0.5}})
    elsewhere = study.choose({"n": 300}, only=True, workers=1)
    study.revise(restore=1, confidence=0.9)
    second = study.choose({"n": 133}, 100, only=True, workers=1)
    again = study.choose({"n": 132}, 300, only=True, workers=1)
    errors = [choice.attempts[0].error for choice in (first, elsewhere, second, again)]
    assert errors == pytest.approx([0.05 / 2, 0.05 / 2, 0.1 / 6, 0.1 / 2])
    assert [row.replicates for row in study.evaluations(kind="choose")] == [300, 100]
    assert again.status == "inconclusive" and study.results().chosen is None


def test_a_killed_call_resumes_to_the_result_of_an_undisturbed_one(study, db, searched, tmp_path):
    arguments = ["choose", "z", "--design", "n=125", "--or-safer", "--replicates", "4000", "--format", "json"]
    process = subprocess.Popen(
        [sys.executable, "-m", "simsize", *arguments, "--workers", "1", "--db", str(db)]
    )
    while process.poll() is None and not study.evaluations(kind="choose"):
        time.sleep(0.02)
    process.kill()
    assert process.wait() != 0
    resumed = json.loads(command(db, *arguments, "--workers", "1").stdout)
    other = shutil.copytree(searched.parent, tmp_path / "other") / "s.db"
    assert json.loads(command(other, *arguments, "--workers", "2").stdout) == resumed
    assert len(resumed["attempts"]) > 1


def test_a_design_that_cannot_be_confirmed_is_refused_before_anything_is_spent(study):
    study.revise(constraints={"cap": "n <= 200"})
    with pytest.raises(simsize.InputError, match="n=300 breaks cap"):
        study.choose({"n": 300})
    study.revise(thresholds={"cap": 20})
    with pytest.raises(simsize.InputError, match="reports no designs"):
        study.choose()
    assert not study.evaluations(kind="choose")


def test_a_refutation_withdraws_the_promise_until_what_it_used_changes(tmp_path):
    file = small_study.write(tmp_path)
    with simsize.load_study(file, tmp_path / "s.db") as study:
        assert PROMISE in repr(study.run(budget=600, workers=1))
        small_study.edit(tmp_path / "trial.py", "n / 2", "n / 4")
        study.run(same_simulator=True, workers=1)
        assert study.choose(only=True, workers=1).status == "refuted"
        result = study.results()
        assert codes(result) == ["refuted"]
        assert PROMISE not in repr(result) + result._repr_html_()
        assert repr(result).index("Caution (refuted)") < repr(result).index("-----")
        assert "Caution (refuted)" in command(tmp_path / "s.db", "results", "z", "--format", "csv").stderr

        small_study.edit(tmp_path / "trial.py", "n / 4", "n / 3")
        assert codes(study.run(fresh=True, more=300, workers=1)) == []
        assert codes(study.results(1))[0] == "set-aside"


@pytest.mark.filterwarnings("ignore:The question does not use")
def test_a_check_is_judged_by_what_it_used_and_by_todays_threshold(study):
    def refuted(**edit):
        study.revise(restore=1, **edit)
        snapshot = study._stored.snapshot()
        standing = study._stored.database.read(checks.standing, snapshot)
        return [c.name for c, _ in checks.refutations(snapshot.question, standing, {"n": 60})]

    study.verify({"n": 60}, 200, workers=1)
    assert refuted(on_failure="drop", scenarios={"null": {"effect": 0}}) == ["power"]
    renamed = {"outcomes": {"hit": "p<0.025"}, "constraints": {"hits": "alternative.hit >= 0.8"}}
    assert refuted(drop="power", **renamed) == ["hits"]
    assert refuted(thresholds={"power": 0.5}) == []
    assert refuted(outcomes={"reject": "p < 0.3"}) == []


def test_failures_count_against_a_choice_and_draw_cautions_with_warnings(tmp_path):
    trouble = "    if rng.random() < 0.2:\n        warnings.warn('singular fit')\n"
    trouble += "    if rng.random() < 0.2:\n        raise ValueError('no fit')\n    z = "
    file = small_study.write(
        tmp_path, "import warnings\n" + small_study.SIMULATOR.replace("    z = ", trouble)
    )
    with simsize.load_study(file, tmp_path / "s.db") as study:
        assert codes(study.run(budget=400, workers=1)) == ["many-failures", "many-warnings"]
        against = study.choose({"n": 400}, only=True, workers=1)
        assert (against.status, codes(against)) == ("refuted", ["many-failures", "many-warnings"])
        assert against.constraints.power.estimate == pytest.approx(1 - against.failed / against.replicates)
        study.revise(on_failure="drop")
        assert study.choose({"n": 400}, only=True, workers=1).status == "confirmed"
        assert study.results().chosen and not study.revise(restore=1).chosen


def test_overrides_and_findings_about_the_simulator_are_cautions(study, db, tmp_path):
    snapshot, write = study._stored.snapshot(), study._stored.database.write
    finding = Caution("input-unused", "Try `simsize check`.")
    for _ in range(2):
        write(answers.record, snapshot.state.id, snapshot.simulator, "inputs", [finding])
    assert study.results().cautions == [{"code": "input-unused", "text": "Try `simsize check z`."}]
    assert PROMISE not in repr(study.results())
    write(answers.record, snapshot.state.id, snapshot.simulator, "inputs", [])
    assert codes(study.results()) == []
    file = small_study.write(tmp_path, study='override = ["fixed-seed"]\n' + small_study.STUDY)
    with simsize.load_study(file, db) as edited:
        overridden = edited.run(budget=1200, workers=1)
    assert codes(overridden) == ["overridden"] and PROMISE not in repr(overridden)


def test_columns_line_up_with_wide_characters():
    lines = as_text([Table.of([{"arm": "治療群", "n": 1}, {"arm": "e\u0301", "n": 2}], "Arms")]).splitlines()
    assert lines[1:] == ["------  -", "治療群  1", "e\u0301       2"]


def test_discarding_sets_aside_the_answer_and_the_choice_that_rest_on_the_replicates(study):
    assert study.choose({"n": 250}, only=True, workers=1).status == "confirmed"
    study.discard(since="2000-01-01")
    earlier = study.results(answer=1 + [found.final for found in study.history(answers=True)].index(True))
    assert codes(earlier)[0] == "set-aside" and earlier.chosen is None and PROMISE not in repr(earlier)
    study.discard(since="2000-01-01", undo=True)
    assert study.results().chosen.design == {"n": 250} and codes(study.results()) == []


def test_summaries_are_tested_and_reported_on_their_own_scale(study):
    # At n = 200, z is normal with mean 4 and SD 1. Its floor has ties at the threshold.
    constraints = {
        "typical": "quantile(alternative.whole, 0.3) >= 3",
        "spread": "sd(alternative.z) <= 1.3",
        "given": "mean_if(alternative.z, alternative.reject) >= 3.5",
    }
    study.revise(outcomes={"whole": "floor(z)"}, constraints=constraints)
    choice = study.choose({"n": 200}, only=True, workers=1)
    assert (choice.status, choice.exact, choice.failed) == ("confirmed", False, 0)
    assert choice.constraints.typical.low == 3
    assert choice.constraints.spread.low < 1 < choice.constraints.spread.high < 1.3
    assert "about 95%" in repr(study.results()).partition("Chosen: n=200")[2]
    (verified,) = study.verify({"n": 200}, 400, workers=1).designs
    assert {entry.verdict for entry in verified.constraints.values()} == {"confirmed"}
    assert verified.failed == 0 and verified.constraints.spread.estimate == pytest.approx(1, abs=0.1)
    assert study.revise(thresholds={"typical": 3.5}).chosen is None


def test_both_ends_of_a_band_keep_their_own_test(study):
    # At n = 150 the power is 0.934, so the lower end is confirmed long before the upper one.
    study.revise(thresholds={"power": 0.5}, constraints={"ceiling": "alternative.reject <= 0.97"})
    choice = study.choose({"n": 150}, only=True, workers=1)
    assert choice.status == "confirmed" and choice.constraints.power.high > 0.97
    assert study.results().chosen.constraints == choice.constraints


def test_a_worst_case_proves_nothing_in_the_other_direction(study):
    # At n = 150 the powers are 0.41 and 0.99.
    study.revise(scenarios={"alternative": {"effect": {"choices": [0.2, 0.5]}}}, thresholds={"power": 0.1})
    assert study.choose({"n": 150}, only=True, workers=1).constraints.power.high < 0.9
    assert study.results().chosen
    assert study.revise(constraints={"ceiling": "alternative.reject <= 0.9"}).chosen is None


def test_a_worst_case_is_shown_at_its_worst_estimate_wherever_its_limit_is_widest(study):
    # At n = 150 the powers are 0.86 and 0.98. The second is settled on fewer replicates.
    study.revise(scenarios={"alternative": {"effect": {"choices": [0.35, 0.46]}}}, thresholds={"power": 0.5})
    power = study.choose({"n": 150}, workers=1).constraints.power
    assert power.worst_at == {"effect": 0.35}
    assert power.low < small_study.power(150, 0.35) == pytest.approx(power.estimate, abs=0.05)


def test_the_worst_case_of_a_quantile_is_judged_on_its_own_scale(study):
    # Every replicate is below 100 at both effects, so their shares tie. The medians are 1.7 and 4.3.
    study.revise(
        scenarios={"alternative": {"effect": {"choices": [0.2, 0.5]}}},
        constraints={"power": "median(alternative.z) <= 100"},
    )
    choice = study.choose({"n": 150}, only=True, workers=1)
    assert (choice.status, choice.constraints.power.worst_at) == ("confirmed", {"effect": 0.5})
    assert study.revise(thresholds={"power": 3.5}).chosen is None


def test_starting_afresh_with_the_same_code_gives_no_error_back(study, db, tmp_path):
    file = small_study.write(tmp_path, small_study.SIMULATOR.replace("n / 2", "0.5 * n"))
    with simsize.load_study(file, db) as edited:
        edited.run(same_simulator=True, budget=1200, workers=1)
        first = edited.choose({"n": 132}, 50, only=True, workers=1)
        assert edited.run(fresh=True, more=100, workers=1).replicates < 1200
        second = edited.choose({"n": 133}, 50, only=True, workers=1)
    assert [choice.attempts[0].error for choice in (first, second)] == pytest.approx([0.05 / 2, 0.05 / 6])


def test_concurrent_calls_on_postgresql_share_the_error_and_agree_with_sqlite(study, postgres, tmp_path):
    with simsize.load_study(small_study.write(tmp_path), postgres) as shared:
        shared.run(budget=100, workers=1)
        words = [
            sys.executable,
            "-m",
            "simsize",
            "choose",
            "z",
            "--only",
            "--workers",
            "1",
            "--format",
            "json",
        ]
        calls = [
            subprocess.Popen([*words, "--design", f"n={n}", "--db", postgres], stdout=subprocess.PIPE)
            for n in (250, 300)
        ]
        found = [json.loads(call.communicate()[0])["attempts"][0] for call in calls]
        assert shared.results().chosen.design.n in (250, 300)
    found.sort(key=lambda attempt: -attempt["error"])
    assert [attempt["error"] for attempt in found] == pytest.approx([0.05 / 2, 0.05 / 6])
    for attempt in found:
        assert study.choose(attempt["design"], only=True, workers=1).attempts == [attempt]
