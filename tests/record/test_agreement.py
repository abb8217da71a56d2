"""Every output of one study shows the same designs, cautions and finality, whatever has happened to it."""

import csv
import html
import io
import json
import random
import re
import socket
from contextlib import suppress
from pathlib import Path

import docx
import pytest

import simsize
from simsize.dashboard.app import Access, create_app
from simsize.views.blocks import as_json
from simsize.views.protocol import PROVISIONAL, SIMULATED
from tests import small_study

pytestmark = [pytest.mark.usefixtures("undrawn"), pytest.mark.filterwarnings("ignore:The search of z")]
SMALL = small_study.STUDY.replace("budget = 2000", "budget = 400")
UNFINISHED = "The study has not ended"


def words_of(page):
    bare = re.sub(r"<(script|style).*?</\1>|<[^>]+>", "", page, flags=re.DOTALL)
    return " ".join(html.unescape(bare).split())


def report_of(study, **settings):
    return study.report("r.html", thresholds={}, **settings).read_text(encoding="utf-8")


def dashboard():
    return create_app(simsize.Reader(), Access.of(no_token=True)).test_client()


def codes_in(text):
    return set(re.findall(r"Caution \(([\w-]+)\)", text)) - {"provisional"}


def as_r_gets_it(cli, *words):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SIMSIZE_CLIENT", simsize.__version__)
        return json.loads(cli(*words).out.splitlines()[-1])


def stop_in_mid_round(study, more=20_000):
    spent = study.status().spent

    def interrupt(progress):
        if progress.done > spent + 100 and not progress.planning:
            raise KeyboardInterrupt

    with suppress(KeyboardInterrupt):
        study.run(budget=spent + more, workers=1, progress=interrupt)


def weaken(study):
    """An edit that lowers the power is wrongly declared harmless, so that a check refutes what was reported."""
    small_study.edit(Path("trial.py"), "effect * math", "effect * 0.5 * math")
    study.run(same_simulator=True, budget=max(400, study.status().spent), workers=1)


def acts(study, rng):
    def reported():
        return [entry.design for entry in study.results().designs]

    def refute():
        weaken(study)
        study.verify([{"n": 260}, *reported()], 200, workers=1)

    return {
        "run": lambda: study.run(budget=study.status().spent + 50, workers=1),
        "stop": lambda: stop_in_mid_round(study),
        "revise": lambda: study.revise(power=rng.choice([0.7, 0.8, 0.95])),
        "enqueue": lambda: study.enqueue({"n": rng.randint(100, 200)}, replicates=50),
        "choose": lambda: study.choose({"n": 260}, replicates=600, workers=1),
        "verify": lambda: study.verify(reported() or [{"n": 50}], 20, workers=1),
        "refute": refute,
        "tag": lambda: study.tag("sent"),
        "discard": lambda: study.discard(host=socket.gethostname()),
        "undo": lambda: study.discard(undo=True),
    }


def assert_agreement(study, cli, client):
    result = study.results()
    designs, chosen = [entry.design for entry in result.designs], result.chosen and result.chosen.design
    codes = {caution.code for caution in result.cautions}

    assert cli("results", "z", "--format", "json").json == result.to_dict() == study.status().result
    assert study.results(result.revision) == result
    assert client.get("/api/studies/z/results").json == result.to_dict() == study.diff().after

    event = as_r_gets_it(cli, "results", "z")
    assert event["data"] == result.to_dict()
    assert {block["code"] for block in event["view"] if block["type"] == "alert"} - {"provisional"} == codes

    (row,) = simsize.list_studies()
    assert (row.status, row.designs, row.best) == (result.status, len(designs), next(iter(designs), None))
    assert (row.chosen, set(row.cautions), row.final) == (chosen, codes, result.final)

    table = cli("results", "z", "--format", "csv").out
    assert table == client.get("/studies/z/designs.csv").text == cli("export", "z", "--what", "designs").out
    rows = list(csv.DictReader(io.StringIO(table)))
    sizes = list(dict.fromkeys(design["n"] for design in (*designs, chosen) if design))
    assert [int(row["n"]) for row in rows] == sizes
    assert [{"n": int(row["n"])} for row in rows if row["chosen"] == "TRUE"] == ([chosen] if chosen else [])
    assert all(set(filter(None, row["cautions"].split("; "))) == codes for row in rows[: len(designs)])
    assert list(result.to_pandas().get("n", [])) == list(result.designs.to_pandas().get("n", [])) == sizes

    pages = {
        "results": cli("results", "z").out,
        "status": cli("status", "z").out,
        "notebook": result._repr_html_(),
        "dashboard": client.get("/studies/z").text,
        "report": report_of(study),
    }
    for name, page in pages.items():
        text = words_of(page) if "<" in page[:50] else " ".join(page.split())
        assert codes_in(text) == codes, name
        assert (UNFINISHED not in text) == result.final, name
        shown = re.search(r"(?:Chosen: n=|The chosen design has n = )(\d+)", text)
        assert (shown and {"n": int(shown[1])}) == chosen, name
        cells = re.findall(r"<td>(\d+)</td>\s*<td>(\d+)</td>|^ *(\d+) +(\d+) +0\.", page, re.MULTILINE)
        pairs = [[int(number) for number in cell if number] for cell in cells]
        assert [{"n": n} for n, participants in pairs if participants == 2 * n] == designs, name

    section = [paragraph.text for paragraph in docx.Document(study.report("protocol.docx")).paragraphs]
    doubts = [text for text in section if text.startswith("Caution") and PROVISIONAL not in text]
    assert len(doubts) == len(result.cautions)
    assert (PROVISIONAL not in " ".join(section)) == result.final
    if featured := chosen or next(iter(designs), None):
        assert re.search(r"\bn = (\d+)", next(text for text in section if SIMULATED in text))[1] == str(
            featured["n"]
        )
    return result


@pytest.mark.parametrize("seed", [1, 2])
def test_every_output_agrees_after_each_step_of_a_random_history(seed, cli, made_once, open_copy):
    text = SMALL.replace("seed = 1", 'seed = 1\noverride = ["fixed-seed"]') if seed == 2 else SMALL
    rng = random.Random(seed)
    with open_copy(made_once(small_study.run, small_study.SIMULATOR, text)) as study:
        client = dashboard()
        steps, seen = acts(study, rng), []
        order = rng.sample(sorted(steps), len(steps))
        for first, second in (("discard", "undo"), ("choose", "refute")):
            early, late = sorted([order.index(first), order.index(second)])
            order[early], order[late] = first, second
        for name in order:
            before = study.results()
            done = steps[name]()
            seen.append(assert_agreement(study, cli, client))
            if name == "tag":
                assert (done.designs, done.final, done.chosen) == (
                    before.designs,
                    before.final,
                    before.chosen,
                )
        assert cli("export", "z", "--format", "json").json["revisions"][-1]["result"] == seen[-1].to_dict()
    assert {result.final for result in seen} == {True, False}
    assert any(result.chosen for result in seen) and any(result.cautions for result in seen)


def test_a_stopped_round_has_one_answer_from_all_its_replicates(finished, cli):
    finished.revise(method="fixed", scenarios={"alternative": {"effect": 0.5}})
    stop_in_mid_round(finished, more=500_000)
    result = assert_agreement(finished, cli, dashboard())
    assert not result.final and result.replicates == result.spent - 2000 > 0
    assert finished.tag("early").replicates == result.replicates
    assert f"{result.replicates:,} replicates" in words_of(report_of(finished, tag="early"))


def test_every_kind_of_result_has_the_studys_cautions(overridden):
    with overridden as study:
        answer = study.run(workers=1)
        results = [
            answer,
            study.revise(power=0.8, dry_run=True),
            study.verify(replicates=20, workers=1),
            study.sensitivity(vary={"effect": [0.3, 0.5]}, replicates=20, workers=1),
            study.choose({"n": 400}, replicates=300, workers=1),
            study.sweep(power=[0.7, 0.8]),
            study.predict({"n": 100}),
            study.sweep(vary={"effect": [0.4, 0.5]}, replicates=50, workers=1),
        ]
        results += [study.table(entry.table) for entry in study.tables()]
    assert answer.guarantee == "none" and len(results) == 10
    for result in results:
        assert codes_in(repr(result)) == codes_in(words_of(result._repr_html_())) == {"overridden"}
        assert "With 95% confidence" not in repr(result)
        assert {row["cautions"] for row in csv.DictReader(io.StringIO(result.csv()))} == {"overridden"}
        blocks = json.loads(json.dumps(as_json(result.view())))
        assert [block["code"] for block in blocks if block["type"] == "alert"] == ["overridden"]


def test_an_undone_discard_leaves_the_tables_as_they_were(tabled):
    before = tabled.tables()
    tabled.discard(host=socket.gethostname())
    assert [[caution.code for caution in table.cautions] for table in tabled.tables()] == [["set-aside"]] * 2
    tabled.discard(undo=True)
    assert tabled.tables() == before

    sizes = tabled.table(before[0].table)
    assert "new" not in repr(sizes).partition("From")[2].partition(";")[0]
    page = (
        report_of(tabled).partition('aria-label="Sizes under other assumptions"')[2].partition("</table>")[0]
    )
    assert all(f"<td>{row.design.n}</td>" in page for row in sizes)


def test_a_choice_keeps_the_aim_that_it_was_made_under(chosen):
    assert chosen.results().chosen.earlier_aim is None
    assert "The aim was to minimise the number of participants, with power at least 90%" in words_of(
        report_of(chosen)
    )
    chosen.revise(power=0.8)
    aim = "for an earlier aim, which was to minimise "
    first_screen = words_of(report_of(chosen)).partition("Designs of the search")[0]
    assert first_screen.count(f"{aim}the number of participants, with power at least 90%") == 2
    assert f"{aim}2 * n, subject to alternative.reject >= 0.9" in " ".join(repr(chosen.results()).split())
    chosen.choose({"n": 250}, replicates=600, workers=1)
    assert chosen.results(1).chosen.design == {"n": 260}  # an earlier revision has no later choice
    assert "The aim was to" not in first_screen and "which sought" not in first_screen


def test_each_attempt_is_shown_in_order_with_the_note_beside_the_named_design(finished):
    choice = finished.choose({"n": 60}, or_safer=True, replicates=3000, note="the funder's limit", workers=1)
    assert (choice.attempts[0].verdict, choice.attempts[-1].verdict) == ("refuted", "confirmed")
    page = report_of(finished)
    for text in (
        words_of(page).partition("Text for the protocol")[0],
        " ".join(repr(finished.results()).split()),
    ):
        assert re.search("n ?= ?60 .“the funder's limit”. was tested, and was refuted", text)
        assert text.count("the funder's limit") == 1
    table = page.partition('aria-label="Sequential tests"')[2].partition("</tbody>")[0]
    first, *between, second = map(words_of, table.split("<tr>")[2:])
    assert len(between) == len(choice.attempts) - 2
    assert first.startswith("60") and "refuted" in first and "funder" in first
    assert second.startswith(str(choice.design.n)) and "confirmed" in second and "funder" not in second


def test_a_refuted_choice_is_said_first_though_the_search_never_reported_it(chosen):
    weaken(chosen)
    chosen.verify({"n": 260}, 300, workers=1)
    result = chosen.results()
    assert (result.chosen, result.guarantee, result.cautions[0].code) == (None, "none", "choice-lapsed")
    text = words_of(report_of(chosen))
    assert text.index("n=260 misses power") < text.index("The best design found")


def test_the_failures_of_a_choice_have_their_caution_and_their_share(cli, tmp_path):
    failing = "    if n == 399 and rng.random() < 0.07:\n        raise ValueError('no fit')\n    z ="
    text = SMALL.replace("seed = 1", 'seed = 1\non_failure = "drop"').replace("max = 400", "max = 300")
    file = small_study.write(tmp_path, small_study.SIMULATOR.replace("    z =", failing), text)
    with simsize.load_study(file) as study:
        assert study.run(50, workers=1).failed == 0
        study.revise(design={"n": (10, 400)})
        choice = study.choose({"n": 399}, replicates=2000, workers=1)
        result, page = study.results(), words_of(report_of(study))
    assert result.chosen.failure_share == choice.failed / choice.replicates > 0.03
    assert codes_in(page) == {"many-failures"} == {caution.code for caution in choice.cautions}
    assert "No replicate failed" not in page and "simulated trials that failed" in page
    assert result.rows()[-1]["failure_share"] == result.chosen.failure_share


def test_an_answer_without_designs_is_a_csv_header(finished):
    result = finished.revise(design={"n": (10, 20)})
    assert result.csv() == "n,chosen,cautions,alternative.effect,definition.reject\n"
