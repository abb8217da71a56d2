"""What a report says, for each kind of study and each state that it can be in."""

import hashlib
import html
import re
from dataclasses import replace

import pytest
from scipy import stats

import simsize
from simsize.answers import publishing
from simsize.question.document import normalise, question_of
from simsize.records import Caution, Estimate
from simsize.store import answers
from simsize.views.figures.curves import sizes
from simsize.views.page import explorer_data
from simsize.views.phrases import Wording
from simsize.views.protocol import Protocol
from tests import small_study
from tests.report.conftest import study_in


def text_of(study, tmp_path, **thresholds):
    """The page as a reader without scripts sees it."""
    page = study.report(tmp_path / "r.html", thresholds=thresholds).read_text(encoding="utf-8")
    bare = re.sub(r"<(script|style).*?</\1>|<[^>]+>", " ", page, flags=re.DOTALL)
    return " ".join(html.unescape(bare).split())


def names(study):
    return [entry.figure for entry in study.figures()]


@pytest.mark.filterwarnings("ignore:The question does not use")
@pytest.mark.usefixtures("undrawn")
def test_a_verification_is_judged_by_todays_threshold_and_dropped_when_its_meaning_changes(
    finished, tmp_path
):
    design = finished.results().designs[0].design
    finished.verify(design, 400, workers=1)
    finished.sensitivity(design, {"effect": [0.3, 0.5]}, replicates=200, workers=1)
    finished.revise(power=0.7, design={"n": design.n})
    text = text_of(finished, tmp_path)
    assert "which confirms the requirement" in text
    assert "sensitivity" in names(finished)
    assert "power crosses" not in text  # that was at the old threshold

    for change in (
        {"outcomes": {"reject": "p < 0.05"}},
        {"outcomes": {"reject": "p < 0.025"}, "constraints": {"power": "alternative.z >= 2"}},
        {
            "constraints": {"power": "alternative.reject >= 0.7"},
            "scenarios": {"alternative": {"effect": 0.5}},
        },
    ):
        finished.revise(**change)
        text = text_of(finished, tmp_path)
        assert "separate check" not in text
        assert "Left out: 2 earlier checks" in text
        assert "sensitivity" not in names(finished)


@pytest.mark.usefixtures("undrawn")
def test_a_refuted_design_is_flagged_at_the_top_and_a_new_simulator_voids_the_check(finished, tmp_path):
    # An edit that halves the effect is wrongly declared harmless.
    n = finished.results().designs[0].design.n
    small_study.edit(tmp_path / "trial.py", "effect *", "effect * 0.5 *")
    finished.run(same_simulator=True, workers=1)
    finished.verify(replicates=300, workers=1)
    text = text_of(finished, tmp_path)
    assert text.index(f"n={n} misses power") < text.index("The best design found")
    assert "With 95% confidence" not in text and "posterior probability" not in text
    assert "the requirement is NOT met" in text
    small_study.edit(tmp_path / "trial.py", "0.5 * math.sqrt", "0.9 * math.sqrt")
    finished.run(more=300, workers=1, fresh=True)
    text = text_of(finished, tmp_path)
    assert "Left out: 1 earlier check" in text
    assert "Another 2,000 were simulated for an earlier version" in text


@pytest.mark.parametrize(
    ("method", "figure", "words"),
    [
        ("optuna", "surrogate", "With 95% confidence, this design meets every requirement"),
        ("ego", "surrogate", "one design and one requirement at a time"),
        ("fixed", "evaluations", "one design and one requirement at a time"),
        ("probit", "probit", "about as likely to miss the target"),
    ],
)
@pytest.mark.usefixtures("undrawn")
def test_each_method_states_its_own_promise_and_its_own_kind_of_interval(
    finished, tmp_path, method, figure, words
):
    design = finished.revise(method=method, power=0.8).designs[0].design
    text = text_of(finished, tmp_path)
    assert words in text
    assert "The designs to simulate were chosen adaptively, in rounds. They were judged" in text
    assert ("each on its own" in text) == (method == "fixed")
    assert ("posterior probability" in text) == (method == "optuna")
    assert finished.plot(figure).axes[0].get_ylabel() == "power"
    if method != "fixed":
        found = finished.predict(design)[0].quantities.power
        level = 0.95 if "one-sided 95%" in text else 0.975
        assert (found.high - found.low) / (2 * found.sd) == pytest.approx(stats.norm.ppf(level), abs=0.15)


@pytest.mark.usefixtures("undrawn")
def test_an_answer_without_designs_says_why(finished, tmp_path):
    assert finished.revise(design={"n": (10, 40)}).status == "unreachable"
    text = text_of(finished, tmp_path)
    assert "No design meets the requirements" in text
    assert "The closest design has n = 40" in text
    assert finished.revise(scenarios={"alternative": {"effect": 0.1}}).status == "undecided"
    assert "No design can be recommended yet" in text_of(finished, tmp_path, power=[0.5])


@pytest.mark.usefixtures("undrawn")
def test_an_unfinished_study_is_marked_provisional(finished, tmp_path):
    assert "rovisional" not in text_of(finished, tmp_path)

    def interrupt(progress):
        if progress.done > 2000:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        finished.run(budget=200_000, workers=1, progress=interrupt)
    text = text_of(finished, tmp_path)
    assert "(provisional): The study has not ended" in text
    assert "these figures are provisional" in text


RANGE = {"n": {"min": 10.0, "max": 300.0}}
KINDS = {
    "calibrate": (
        {"design": RANGE, "calibrate": {"power": "a.reject == 0.8"}},
        "calibration",
        "fresh replicates, power is",
    ),
    "beyond": ({"design": RANGE, "calibrate": {"z": "a.z == 50"}}, "calibration", "No values in the ranges"),
    "emulate": (
        {"design": RANGE, "emulate": {"power": {"of": "a.reject", "tolerance": 0.2}}, "budget": 1000},
        "emulator",
        "The emulator of power",
    ),
    "estimate": (
        {"design": {"n": 100}, "estimate": {"power": {"of": "a.reject", "half_width": 0.02}}},
        "variance",
        "simulated trials met the stopping rule",
    ),
    "choices": (
        {
            "function": "arms",
            "design": {"n": 100, "test": {"choices": ["$t$", "_w<"]}},
            "scenarios": {"a": {}},
        }
        | {"maximize": {"gain": "a.z - a.reject"}, "budget": 200},
        "surrogate",
        "The best design found has test = $t$",
    ),
}


def _answered(folder, kind):
    with study_in(folder, **{"budget": 5000} | KINDS[kind][0]) as study:
        study.run(workers=1)


@pytest.mark.parametrize("kind", KINDS)
def test_other_questions_get_their_own_page_and_figures(kind, made_once, open_copy, tmp_path, request):
    keys, figure, words = KINDS[kind]
    with open_copy(made_once(_answered, kind)) as study:
        text = text_of(study, tmp_path)
        assert names(study)[0] == figure
        request.getfixturevalue("undrawn")
        section = study.report(tmp_path / "r.md").read_text(encoding="utf-8")
    assert ("n = 100" in section) == (keys["design"]["n"] == 100)
    assert words in text
    assert f'id="figure-{figure}"' in (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "for its archive" in text


@pytest.mark.usefixtures("undrawn")
def test_the_answer_names_its_assumptions_before_anything_else(finished, tmp_path):
    first = text_of(finished, tmp_path).partition("What if")[0]
    for part in ("effect = 0.4", "significance level of 0.025", "is 2 × n", "one-sided 95% credible limits"):
        assert part in first


@pytest.mark.usefixtures("undrawn")
def test_replicates_under_earlier_assumptions_are_counted_apart(finished, tmp_path):
    assert "earlier version" not in text_of(finished, tmp_path)
    finished.revise(scenarios={"alternative": {"effect": 0.5}})
    finished.run(more=300, workers=1)
    text = text_of(finished, tmp_path)
    assert "rests on 300 simulated trials" in text
    assert "Another 2,000 were simulated for an earlier version" in text


@pytest.mark.usefixtures("undrawn")
def test_an_unmet_rule_is_called_unmet(tmp_path):
    keys = {"design": {"n": 100}, "estimate": {"power": {"of": "a.reject", "half_width": 0.001}}}
    with study_in(tmp_path, budget=100, **keys) as study:
        study.run(workers=1)
        text = text_of(study, tmp_path)
    assert "ended before every quantity met its rule" in text and "added until" not in text


def test_a_target_is_judged_with_its_tolerance(made_once, open_copy):
    with open_copy(made_once(_answered, "calibrate")) as study:
        study.verify(replicates=50, workers=1)
        data = publishing.gather(study._stored, None)[1]
    (check,) = data.checks
    (target,), tolerance = data.question.targets, data.answer.details["targets"]["power"]["tolerance"]
    for gap, refuted in ((tolerance / 2, False), (2 * tolerance, True)):
        found = Estimate(0.8 + gap, 0.8 + 0.9 * gap, 0.8 + 1.1 * gap)
        fresh = replace(check, entries={"power": found.as_json()})
        assert (fresh.verdict(target, data.answer) == "refuted") == refuted


@pytest.mark.usefixtures("undrawn")
def test_the_protocol_words_summaries_worst_cases_and_overrides(tmp_path):
    keys = {"budget": 600, "override": ["fixed-seed"]}
    keys |= {"design": {"n": {"min": 20, "max": 300}}, "minimize": {"people": "2 * n"}}
    keys |= {"scenarios": {"a": {"effect": {"choices": [0.35, 0.5]}}, "b": {"effect": 0.4}}}
    keys |= {"constraints": {"power": "a.reject >= 0.7", "spread": "sd(b.z) <= 2"}}
    with study_in(tmp_path, **keys) as study:
        study.run(workers=1)
        study.verify(replicates=50, workers=1)
        paragraph = text_of(study, tmp_path).partition("The design has")[2].partition("Copy")[0]
    for part in (
        "effect at each of [0.35, 0.5]",
        "power at its worst (effect = 0.35) is",
        "spread is the standard deviation of “z” under the b scenario",
        "was tested at effect = 0.35",
        "confidence cannot be claimed",
        "Caution: The guard fixed-seed is turned off",
    ):
        assert part in paragraph
    assert "smoothly" not in paragraph and "posterior probability" not in paragraph


def test_a_question_is_put_in_words():
    document = {"name": "x", "simulator": "t.py:f", "scenarios": {"a": {}}, "design": {"n": 5, "k": 2}}
    document |= {"minimize": {"people": "n", "sites": "k"}, "maximize": {"mean_gain": "a.gain"}}
    document["constraints"] = {"type_1": "0.025 >= a.reject", "cost": "9 * n < 2e5", "order": "k <= n"}
    question = question_of(normalise(document))
    goals = "minimise the number of people and the number of sites and maximise the mean gain"
    assert Wording().aim(question).startswith(goals)
    labelled = Wording(labels={"n": "patients in each arm", "k": "odds ratio"}, scenarios=["a"])
    assert (
        labelled.design({"n": 5, "k": 2, "sites": 3}) == "5 patients in each arm, odds ratio = 2 and 3 sites"
    )
    assert labelled.label("a.k") == "odds ratio under the a scenario"
    (cap,) = question_of(normalise(document | {"constraints": {"most": "n <= 24"}})).constraints
    assert labelled.requirement(cap) == "at most 24 patients in each arm"
    assert list(map(Wording(frozenset({"type_1"})).requirement, question.constraints)) == [
        "type 1 at most 2.5%",
        "9 × n below 200,000",
        "k ≤ n",
    ]


@pytest.mark.usefixtures("undrawn")
def test_the_page_leads_with_the_chosen_design_and_words_its_test(chosen, tmp_path):
    text, choice = text_of(chosen, tmp_path), chosen.results().chosen
    assert text.index("The chosen design has n = 260") < text.index("The design has n = 260")
    assert f"A test on {choice.replicates:,} new simulated trials confirmed the design" in text
    assert "for the grant" in text and "The best design found" not in text


def with_cautions(data, cautions):
    return replace(data, solution=replace(data.solution, answer=replace(data.answer, cautions=cautions)))


def test_a_saw_tooth_is_a_caution_at_the_top_and_in_the_paragraph(finished):
    data = publishing.gather(finished._stored, {})[1]
    note = "No smooth surrogate fits power: it jumps between neighbouring designs."
    data = with_cautions(data, (Caution("saw-tooth", note),))
    assert [alert.spans for alert in Protocol(data).warnings()] == [(note,)]
    assert f"Caution: {note}" in explorer_data(data)["views"][0]["rows"][0]["findings"]


def test_a_doubt_about_the_simulator_withdraws_the_promise_of_a_table_of_sizes(tabled):
    stored = tabled._stored
    snapshot, data = publishing.gather(stored, {})
    assert "With 95% confidence" in sizes(data).caption
    doubt = [Caution("fixed-seed", "It sets a seed.")]
    stored.database.write(answers.record, snapshot.state.id, snapshot.simulator, "seed", doubt)
    assert "With 95% confidence" not in sizes(publishing.gather(stored, {})[1]).caption


def test_a_caution_s_command_in_a_dry_run_waits_for_the_question_to_be_recorded(finished):
    result = finished.revise(power=0.8, dry_run=True).to_dict()
    result["cautions"] = [{"code": "poor-fit", "text": "Try `simsize verify z`."}]
    text = " ".join(repr(simsize.Result.from_json(result)).split())
    assert "`simsize verify z` (once this question is recorded)" in text


@pytest.mark.usefixtures("undrawn")
def test_the_page_names_files_by_hash_and_holds_code_only_when_asked(tmp_path):
    simulator = small_study.SIMULATOR + "# my own remark\n"
    text = small_study.STUDY.replace("budget = 2000", 'budget = 20  # as agreed\nfiles = ["pilot.csv"]')
    file = small_study.write(tmp_path, simulator, text)
    (tmp_path / "pilot.csv").write_text("patient 17")
    with simsize.load_study(file, tmp_path / "s.db") as study:
        study.run(workers=1)
        plain, with_code = (
            study.report(tmp_path / "r.html", thresholds={}, with_code=asked).read_text(encoding="utf-8")
            for asked in (False, True)
        )
        study.revise(power=0.8, note="password = 'Zx81kQp0vR7w'")
        with pytest.raises(simsize.InputError, match="--anyway"):
            study.report(tmp_path / "stopped.html", thresholds={})
        assert not (tmp_path / "stopped.html").exists()
        assert study.report(tmp_path / "sent.html", thresholds={}, anyway=True).exists()
    for page in (plain, with_code):
        for name in ("trial.py", "pilot.csv"):
            assert hashlib.sha256((tmp_path / name).read_bytes().replace(b"\r\n", b"\n")).hexdigest() in page
        assert "simsize archive z" in page and "patient 17" not in page and str(tmp_path) not in page
    for private in ("my own remark", "as agreed"):
        assert private in with_code and private not in plain


@pytest.mark.usefixtures("undrawn")
def test_the_first_screen_has_fixed_values_plain_formulas_and_the_values_tested(tmp_path):
    keys = {"budget": 300}
    keys |= {
        "design": {"n": {"min": 20, "max": 300}, "sites": 12},
        "minimize": {"cost": "2 * n + 5 * sites + n / 4 + 1"},
    }
    keys |= {"scenarios": {"a": {"effect": {"min": 0.4, "max": 0.6}}}}
    with study_in(tmp_path, "sites", constraints={"power": "a.reject >= 0.7"}, **keys) as study:
        assert "Fixed in the design: sites = 12" in repr(study.run(workers=1))
        choice = study.choose({"n": 250, "sites": 12}, replicates=1000, workers=1)
        first = text_of(study, tmp_path).partition("Text for the protocol")[0]
    assert "12 sites throughout" in first and "is 2 × n + 5 × sites + n / 4 + 1" in first
    assert f"was tested at effect = {choice.constraints.power.tested[0].effect}" in first
    assert "effect at each of [" in first and "from 0.4 to 0.6" not in first
