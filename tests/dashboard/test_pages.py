"""The pages, downloads and JSON say what the commands say, and leave the database as it was."""

import html
import re
import sqlite3
from contextlib import closing
from pathlib import Path
from urllib.parse import quote

import pytest
from matplotlib.figure import Figure

import simsize
from simsize.store import models
from tests import small_study
from tests.dashboard.conftest import address, app_of, follow, link_of, rows_for, rows_of, text_of
from tests.report import hostile

STUDY = address()


def test_every_link_works_shows_text_as_text_and_changes_no_byte(client, database):
    before, waiting, seen = database.read_bytes(), ["/"], set()
    while waiting:
        url = waiting.pop()
        kind = re.sub(r"\d+", "", url)
        if kind in seen or re.search(r"report\.html|/figures\?", url):
            continue
        seen.add(kind)
        response = follow(client, url)
        assert response.status_code == 200, (url, response.text)
        if response.mimetype == "text/html":
            assert not re.search(r"<img src=x|<b onmouseover|<script>", response.text), url
            assert str(database.parent) not in response.text, url
            links = map(html.unescape, re.findall(r'href="([/?][^"]*)"', response.text))
            waiting += [url.partition("?")[0] * link.startswith("?") + link for link in links]
    views = {url.partition("?")[0].rpartition("/")[2] for url in seen}
    assert views >= {"what-if", "timeline", "answer", "evaluations", "fits", "figures", "tables", "compare"}
    assert database.read_bytes() == before


def test_the_json_and_the_csv_are_those_of_the_commands(client, cli):
    api = f"/api/studies/{quote(hostile.NAME, safe='')}/results"
    assert client.get("/api/studies").json == cli("list", "--format", "json").json
    for query, options in (
        ({}, ()),
        ({"revision": 1}, ("--revision", 1)),
        ({"tag": "first"}, ("--tag", "first")),
    ):
        command = ("results", hostile.NAME, *options, "--format")
        assert client.get(api, query_string=query).json == cli(*command, "json").json
        assert client.get(f"{STUDY}/designs.csv", query_string=query).text == cli(*command, "csv").out
    printed = cli("evaluations", hostile.NAME, "--where", "k > 20", "--format", "csv").out
    assert client.get(f"{STUDY}/evaluations.csv?where=k > 20").text == printed


def test_the_csv_of_a_verification_is_the_command_s_and_an_empty_one_has_a_header(finished, cli):
    client = app_of("simsize.db").test_client()
    printed = cli("verify", "z", "--replicates", 200, "--workers", 1, "--format", "csv").out
    assert "verdict" in printed
    assert client.get(link_of(client.get("/studies/z/tables"), "Download")).text == printed
    finished.revise(constraints={"few": "n <= 20"})
    for url in ("/studies/z/designs.csv", "/studies/z/evaluations.csv?where=n > 9999"):
        (header,) = client.get(url).text.splitlines()
        assert "," in header


def test_the_assumptions_include_fixed_design_values(client, cli):
    cli("revise", hostile.NAME, "--range", "k=30")
    assert "Fixed in the design: k = 30" in text_of(client.get(STUDY))


@pytest.mark.usefixtures("undrawn")
def test_the_report_of_a_tag_is_a_download(client, monkeypatch):
    monkeypatch.setattr("simsize.answers.what_ifs.what_ifs", lambda *given: ())
    response = client.get(f"{STUDY}/report.html?tag=first")
    assert "Revision 1 " in text_of(response)
    assert "def simulate" not in response.text
    assert response.headers["Content-Disposition"].startswith("attachment")


def test_two_answers_stand_side_by_side(client, database):
    with simsize.load_study(hostile.NAME, database) as study:
        both = [*rows_for(study.results(tag="first").designs), *rows_for(study.results().designs)]
    response = follow(client, "/compare", {"a": hostile.NAME, "a_at": "first"})
    assert response.request.args.to_dict() == {"a": hostile.NAME, "a_at": "tag:first", "b_at": "revision:2"}
    assert link_of(response, "tag first") == f"{STUDY}/answer?tag=first"
    assert rows_of(response)[-len(both) :] == both
    assert ">= 0.85" in text_of(response)


def test_an_answer_is_not_compared_with_itself(client):
    response = client.get("/compare", query_string={"a": hostile.NAME})
    assert "Pick two different answers" in text_of(response)
    assert not rows_of(response)


def test_links_to_the_present_answer_keep_their_meaning(client, database):
    lasting = link_of(client.get(STUDY), "A lasting link")
    assert client.get(f"{STUDY}/answer").location == "./answer?revision=2"
    comparison = link_of(client.get(f"{STUDY}/answer?tag=first"), "Compare with the present")
    before = [rows_of(client.get(url)) for url in (lasting, comparison)]
    with simsize.load_study(hostile.NAME, database) as study:
        study.revise(thresholds={hostile.POWER: 0.7})
    assert [rows_of(client.get(url)) for url in (lasting, comparison)] == before
    assert rows_of(client.get(STUDY)) != before[0]
    assert "gone on to revision 3" in text_of(client.get(lasting))


def test_the_tabs_of_a_tag_stay_at_the_tag(client, monkeypatch):
    drawn = []

    def plot(study, name):
        drawn.append(study.question().revision)
        return Figure()

    monkeypatch.setattr(simsize.Study, "plot", plot)
    tagged = client.get(f"{STUDY}/answer?tag=first")
    assert "as it stood at the tag first" in text_of(client.get(link_of(tagged, "Figures")))
    assert "the present answer, of revision 2" in text_of(client.get(f"{STUDY}/figures"))
    assert drawn == [1, 2]
    assert "no stored table" in text_of(client.get(link_of(tagged, "Tables")))  # the verification came later
    assert link_of(tagged, "What if").endswith("?revision=1")


def test_a_comparison_names_changed_code_and_does_not_show_it(finished):
    small_study.edit(Path("trial.py"), "def simulate", "# PRIVATE-REMARK\nUNUSED = 1\n\n\ndef simulate")
    with simsize.load_study("study.toml") as study:
        study.run(workers=1, same_simulator=True)
    said = text_of(app_of("simsize.db").test_client().get("/compare?a=z&a_at=revision:1&b_at=revision:2"))
    assert "trial.py differs" in said
    assert "PRIVATE-REMARK" not in said


def test_a_failure_is_shown_without_its_folder_or_its_source(tmp_path):
    failing = "    if rng.random() < 0.2:\n        raise ValueError(__file__)  # PRIVATE-REMARK\n    return"
    file = small_study.write(tmp_path, small_study.SIMULATOR.replace("    return", failing))
    with simsize.load_study(file, tmp_path / "simsize.db") as study:
        study.run(budget=50, workers=1)
    client = app_of(tmp_path / "simsize.db").test_client()
    for url in ("/studies/z", "/studies/z/what-if", "/api/studies/z/status", "/api/studies/z/results"):
        said = client.get(url).text
        assert "ValueError: trial.py" in said
        assert tmp_path.name not in said
        assert "PRIVATE-REMARK" not in said


def test_no_message_shows_the_folder_of_the_database(client, database):
    for url in ("/studies/nothing", "/api/studies/nothing/status", "/compare?a=nothing"):
        response = client.get(url)
        assert "in simsize.db." in text_of(response, 404)
        assert str(database.parent) not in response.text


@pytest.mark.usefixtures("undrawn")
def test_a_download_stops_at_a_credential(finished, monkeypatch):
    monkeypatch.setattr("simsize.answers.what_ifs.what_ifs", lambda *given: ())
    secret = "postgresql://ana:hunter2secret@db.example/trials"
    finished.revise(constraints={secret: "alternative.reject >= 0.5"})
    client = app_of("simsize.db").test_client()
    for file in ("designs.csv", "report.html"):
        response = client.get(f"/studies/z/{file}")
        assert "looks like a password" in text_of(response, 400)
        assert "hunter2secret" not in response.text


def test_a_search_says_when_only_an_earlier_revision_matches(finished):
    finished.revise(scenarios={"alternative": {"effect": 0.5}})
    client = app_of("simsize.db").test_client()
    for typed in ("effect == 0.4", "effect 0.4"):
        response = client.get("/", query_string={"q": typed})
        assert "Only earlier revisions match: revision 1" in text_of(response)
        assert link_of(response, "revision 1") == "/studies/z/answer?revision=1"
    for typed in ("effect", "effect 0.5"):
        said = text_of(client.get("/", query_string={"q": typed}))
        assert "1 study found" in said
        assert "Only earlier" not in said


@pytest.mark.parametrize(
    ("url", "kept"),
    [
        ("/?q=icc ==", 'value="icc =="'),
        (f"{STUDY}/evaluations?where=x == 1", 'value="x == 1"'),
        (f"{STUDY}/what-if?revision=2&confidence=high", 'value="high"'),
        (f"{STUDY}/fits?fit=999", '<select name="fit">'),
        ("/compare?a=nothing", 'value="nothing"'),
        (f"/compare?a={quote(hostile.NAME)}&a_at=tag:none&b_at=revision:2", 'value="tag:none" selected'),
    ],
)
def test_a_mistake_is_shown_beside_its_form(client, url, kept):
    response = client.get(url)
    assert response.status_code in (400, 404)
    assert kept in response.text
    assert 'id="message"' in response.text
    assert "--where" not in response.text


def test_only_an_unfinished_study_has_a_bar(finished):
    client = app_of("simsize.db").test_client()
    assert not any("<progress" in client.get(url).text for url in ("/", "/studies/z"))
    finished.enqueue({"n": 100}, 50)
    assert all("<progress" in client.get(url).text for url in ("/", "/studies/z"))


def test_the_rows_of_a_table_are_not_called_designs(tmp_path):
    keys = small_study.STUDY.partition("[minimize]")[0].replace("min = 10, max = 400", "choices = [50, 100]")
    keys = (
        keys.replace('"z"', '"t"')
        + '[estimate]\npower = "alternative.reject"\n[options.estimate]\nreplicates = 20\n'
    )
    with simsize.load_study(small_study.write(tmp_path, study=keys), tmp_path / "t.db") as study:
        study.run(workers=1)
    client = app_of(tmp_path / "t.db").test_client()
    for url in ("/", "/studies/t", "/studies/t/timeline", "/studies/t/tables"):
        assert not re.search(r"\d designs|the designs", text_of(client.get(url))), url
    assert "2 cells" in text_of(client.get("/studies/t/timeline"))


def test_stored_tables_are_shown_and_an_earlier_question_s_is_marked(tabled):
    sizes = tabled.table(tabled.tables()[0].table)
    client = app_of("simsize.db").test_client()
    response = client.get("/studies/z/tables")
    assert [row[0] for row in rows_of(response)] == ["0.4", "0.5"]
    assert str(sizes[0].design.n) in rows_of(response)[0]
    assert "has changed since" not in response.text
    tabled.revise(power=0.8)
    assert "has changed since" in client.get("/studies/z/tables").text


@pytest.mark.parametrize(
    ("url", "code", "words"),
    [
        ("/studies/nothing", 404, "There is no study 'nothing'"),
        (f"{STUDY}/answer?revision=9", 400, "revision 9"),
        (f"{STUDY}/answer?answer=1e99", 400, "whole number"),
        (f"{STUDY}/answer?tag=none", 400, "none"),
        (f"{STUDY}/evaluations?where=x %3E 1", 400, "'x'"),
        (f"{STUDY}/tables?table=99", 404, "no table 99"),
        (f"{STUDY}/fits?fit=999", 404, "no fit 999"),
        ("/?page=0", 400, "whole number"),
        ("/?q=%00", 400, "null character"),
    ],
)
def test_a_bad_value_gets_a_plain_message(client, url, code, words):
    assert words in text_of(client.get(url), code)


def test_the_list_is_searched_and_paged_and_any_name_has_an_address(finished, monkeypatch):
    names = ["..", "a/timeline", "/50%2F ü?#"]
    for name in names:
        finished.fork(name)
    monkeypatch.setattr("simsize.dashboard.pages._STUDIES", 3)
    reader, client = simsize.Reader(), app_of("simsize.db").test_client()
    assert reader.page(size=9).studies == simsize.list_studies()[::-1]
    assert [row.study for row in reader.page(text="TIMELINE solved").studies] == ["a/timeline"]
    assert 'href="/studies/z"' not in client.get("/").text
    assert 'href="/studies/z"' in client.get("/?page=2").text
    assert "4 studies found" in client.get("/?q=effect == 0.4").text
    assert "No study matches" in client.get("/?q=effect == 0.3").text
    for name in names:
        assert f"{name}: overview" in text_of(client.get(address(name)))
        assert client.get(f"/api/studies/{quote(name, safe='')}/results").json["study"] == name


def test_an_empty_database_is_not_created(db, tmp_path):
    client = app_of(db).test_client()
    assert "There is no study in this database yet" in client.get("/").text
    assert client.get("/api/studies").json == []
    assert list(tmp_path.iterdir()) == []


def test_a_database_that_cannot_be_read_gets_a_plain_message_and_is_left_alone(client, database):
    for stored, words in (("0001", "simsize db upgrade"), ("9999", "newer simsize")):
        with closing(sqlite3.connect(database)) as connection, connection:
            connection.execute(f"UPDATE {models.VERSION_TABLE} SET version_num = ?", [stored])
            connection.commit()
            connection.execute("PRAGMA journal_mode = DELETE")
        before = database.read_bytes()
        assert words in text_of(client.get(STUDY), 503)
        assert words in client.get("/api/studies").json["error"]
        assert database.read_bytes() == before
    database.write_bytes(b"no database" * 100)
    assert "Cannot read the database" in text_of(client.get("/"), 503)
    database.unlink()
    assert "does not exist" in text_of(client.get(STUDY), 404)


def test_a_reader_cannot_write_or_simulate_and_opens_no_file(finished, db):
    finished.copy_to(db)
    small_study.edit(Path("study.toml"), "0.9", "0.5")
    reader = simsize.Reader(db)
    with pytest.raises(simsize.InputError, match=r"no study 'study\.toml'"):
        reader.study("study.toml")
    with reader.study("z") as study:
        assert study.revise(power=0.8, dry_run=True).status == "solved"
        for refused in (lambda: study.revise(power=0.8), study.run, lambda: study.note("no")):
            with pytest.raises(simsize.InputError, match="only to be read"):
                refused()
        with pytest.raises(simsize.StoreError, match=r"read-?only"):
            study._stored.database.read(lambda connection: connection.execute(models.tag.delete()))
    assert reader.page().studies == simsize.list_studies(db)


def test_an_open_page_is_told_when_nothing_has_changed(client, database):
    asked = {"If-None-Match": client.get(STUDY).headers["ETag"]}
    assert client.get(STUDY, headers=asked).status_code == 304
    with simsize.load_study(hostile.NAME, database) as study:
        study.revise(confidence=0.9)
    assert client.get(STUDY, headers=asked).status_code == 200


def test_only_the_present_answer_offers_to_prove_its_design(finished, cli):
    finished.revise(power=0.8)
    client, offer = app_of("simsize.db").test_client(), "simsize choose z"
    assert offer in cli("results", "z").out
    assert offer not in cli("results", "z", "--revision", 1).out
    assert offer not in client.get("/studies/z/answer?revision=1").text
    assert client.get("/compare?a=z&a_at=revision:1&b_at=revision:2").text.count(offer) == 1


def test_the_reasons_of_failed_tasks_and_hosts_stay_private(client, monkeypatch):
    monkeypatch.setattr("simsize.store.queue.errors", lambda *_: ["No /home/PRIVATE/pilot.csv"])
    monkeypatch.setattr("simsize.store.workers.faults", lambda *_: [("node7", 1, "/home/PRIVATE is full")])
    status = client.get(f"/api/studies/{quote(hostile.NAME, safe='')}/status")
    page = text_of(client.get(STUDY))
    assert "PRIVATE" not in status.text + page
    assert (len(status.json["errors"]), status.json["host_faults"][0]["host"]) == (1, "node7")
    assert "A task failed: simsize status" in page and "node7 stopped: simsize status" in page


@pytest.mark.usefixtures("undrawn")
def test_a_refused_download_names_the_command_that_has_anyway(finished, cli, monkeypatch):
    monkeypatch.setattr("simsize.answers.what_ifs.what_ifs", lambda *given: ())
    finished.revise(constraints={"password = 'Zx81kQp0vR7w'": "alternative.reject >= 0.5"})
    client = app_of("simsize.db").test_client()
    assert "simsize report z --anyway" in text_of(client.get("/studies/z/report.html"), 400)
    assert "simsize export z --what designs --anyway" in text_of(client.get("/studies/z/designs.csv"), 400)
    assert "Zx81kQp0vR7w" in cli("export", "z", "--what", "designs", "--anyway").out
