"""A tagged answer stays as it was, and later doubts are dated above it."""

import socket
from datetime import UTC, datetime
from pathlib import Path

import pytest

import simsize
from tests import small_study

TODAY = f"{datetime.now(UTC):%Y-%m}"
WHAT_IF = {"power": [0.8]}


def figures(result):
    """All but the cautions, and the guarantee that they may withdraw."""
    return {key: value for key, value in result.to_dict().items() if key not in ("cautions", "guarantee")}


def break_the_simulator(study, by=4, **word):
    small_study.edit(Path("trial.py"), "n / 2", f"n / {by}")
    return study.run(workers=1, **word)


def test_the_answer_and_the_study_behind_it_outlast_whatever_follows(finished, db):
    finished.copy_to(db)
    with simsize.load_study("study.toml", db) as study:
        tagged = study.tag("march", note="Sent", author="ana")
        then, (swept,) = (study.evaluations(), study.fits()), study.sweep(power=[0.8])
        entries = [entry.text for entry in study.timeline()]
        study.run(more=50, workers=1)
        study.discard(host=socket.gethostname())
        study.run(workers=1)
        study.revise(power=0.7, outcomes={"reject": "p < 0.05"})
        later = study.results(tag="march")
        assert figures(later) == figures(tagged)
        assert (later.tag.author, later.outcomes) == ("ana", {"reject": "p < 0.025"})
        assert [(c.code, c.date[:7]) for c in later.cautions] == [("set-aside", TODAY)]
        with study.as_of("march") as past:
            assert (past.evaluations(), past.fits()) == then
            doubt = {"code": "set-aside", "text": later.cautions[0].text}
            assert past.sweep(power=[0.8]) == [swept | {"cautions": [doubt]}]
            doubted = [text.replace("solved:", "solved, but in doubt:") for text in entries]
            assert [entry.text for entry in past.timeline()] == doubted  # since its replicates were set aside
            assert past.results().to_dict() == later.to_dict()
            for change in (
                lambda: past.revise(power=0.5),
                lambda: past.run(workers=1),
                lambda: past.note("x"),
                lambda: past.fork("x"),
            ):
                with pytest.raises(simsize.InputError, match="can only be read"):
                    change()
        assert study.results().replicates == 2050


def test_its_report_is_made_again_byte_for_byte(finished):
    finished.tag("march")
    first = finished.report(tag="march", thresholds=WHAT_IF)
    page = first.read_text(encoding="utf-8")
    finished.run(more=50, workers=1)
    finished.revise(power=0.7, note="a later thought")
    assert first.name == "z-march.html" and "march" in page
    assert finished.report(tag="march", thresholds=WHAT_IF).read_text(encoding="utf-8") == page


@pytest.mark.usefixtures("undrawn")
def test_a_later_refutation_is_dated_above_it_and_withdraws_the_promise(chosen, cli):
    design = chosen.results().chosen.design
    tagged = chosen.tag("march")
    break_the_simulator(chosen, same_simulator=True, by=8)
    chosen.verify([design, tagged.designs[0].design], replicates=100, workers=1)
    later = chosen.results(tag="march")
    assert figures(later) == figures(tagged) and later.chosen.design == design
    assert {c.code for c in later.cautions} == {"refuted", "choice-lapsed"}
    shown = cli("results", "z", "--tag", "march").out
    assert shown.index(f"On {TODAY}") < shown.index("participants  power")
    assert "With 95% confidence" not in shown and "Confirmed with" not in shown
    (row,) = simsize.list_studies()
    assert (row.chosen, row.best_refuted) == (None, True)
    page = chosen.report(tag="march", thresholds={}).read_text(encoding="utf-8")
    assert "after this answer was tagged" in page


def test_a_fix_shows_as_a_diff_of_the_code_and_in_the_designs(finished, cli):
    before = finished.tag("march").designs[0].design.n
    after = break_the_simulator(finished, fresh=True, more=600).designs[0].design.n
    (caution,) = finished.results(tag="march").cautions
    shown = cli(*caution.text.split("`")[1].split()[1:]).out
    assert (
        "-    z = rng.normal(effect * math.sqrt(n / 2))\n+    z = rng.normal(effect * math.sqrt(n / 4))"
        in shown
    )
    (found,) = cli("compare", "z@march", "study.toml", "--format", "json").json["differences"]
    assert (found["changes"], [file["file"] for file in found["code"]]) == ([], ["trial.py"])
    assert found["objectives"][0]["typical_change"] == 2 * (after - before)
    assert cli("diff", "z", "march", "2", "--format", "json").json["objectives"] == found["objectives"]


@pytest.mark.parametrize("label", ["", " ", "12", "1.5", "a@b", "-x", "a\nb", "x" * 201, "march"])
def test_a_bad_or_taken_label_is_refused(finished, label):
    finished.tag("march")
    with pytest.raises(simsize.InputError, match="label"):
        finished.tag(label)
    assert [tag.label for tag in finished.tags()] == ["march"]


def test_an_unknown_tag_gets_a_suggestion(finished, cli):
    cli("tag", "z", "march")
    for words in (["results", "z", "--tag"], ["report", "z", "--tag"], ["diff", "z"]):
        assert "Did you mean 'march'?" in cli(*words, "marhc", code=2).err
    assert "--revision or --tag" in cli("results", "z", "--tag", "march", "--revision", 1, code=2).err


def test_undoing_two_discards_at_once_keeps_the_repeats_that_a_tag_used(finished):
    host = socket.gethostname()
    for _ in range(2):
        finished.discard(host=host)
        finished.run(workers=1)
    tagged, then = finished.tag("march"), finished.evaluations()
    finished.discard(host=host, undo=True)
    with finished.as_of("march") as past:
        assert past.evaluations() == then
    (caution,) = finished.results(answer=tagged.tag.answer).cautions
    assert f" {tagged.replicates:,} have since been discarded" in caution.text
    assert finished.run(workers=1).replicates == tagged.replicates


def test_every_result_of_the_past_study_has_the_later_cautions_that_bear_on_it(finished):
    def set_aside(past):
        results = past.revise(power=0.7, dry_run=True), past.predict({"n": 100})[0], past.results(answer=1)
        results += (past.table(past.tables()[0].table),)
        return [[c.code for c in getattr(r, "cautions", ())].count("set-aside") for r in results]

    between = datetime.now(UTC)
    finished.verify(replicates=100, workers=1)
    finished.tag("march")
    finished.discard(since=between)
    with finished.as_of("march") as past:
        assert set_aside(past) == [0, 0, 0, 1]
    finished.discard(undo=True)
    break_the_simulator(finished, fresh=True, more=50)
    with finished.as_of("march") as past, past.as_of("march") as again:
        assert set_aside(past) == set_aside(again) == [1, 1, 1, 1]
        assert past.revise(power=0.7, dry_run=True).guarantee == "none"
