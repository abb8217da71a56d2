"""The what-if page answers the question that was typed, and its command records that question."""

import html
import re

import pytest

from simsize.dashboard import pages
from tests.dashboard.conftest import address, app_of, follow, rows_for, rows_of, text_of
from tests.report import hostile
from tests.support.shell import words_of

PAGE = f"{address()}/what-if"
EDITS = {f"set.{hostile.POWER}": "70%", "cap.clusters": "60", "outcome.reject": "2.2", "also": "n / k <= 9"}


def ask(client, edits, page=PAGE):
    return follow(client, page, edits)


def command_of(response):
    return words_of(html.unescape(re.search(r'<pre id="command">(.*?)</pre>', response.text)[1]))[1:]


def test_a_what_if_shows_what_its_command_gives(client, cli):
    response = ask(client, EDITS | {"confidence": "0.9"})
    dry = cli(*command_of(response), "--dry-run", "--format", "json").json
    assert len(dry["changes"]) == 5
    assert dry["designs"]
    assert all(one["objectives"]["clusters"] <= 60 for one in dry["designs"])
    assert rows_of(response) == rows_for(dry["designs"])
    cli(*command_of(response))
    assert rows_of(client.get(address())) == rows_for(dry["designs"])
    assert "This is the recorded question" in text_of(ask(client, {"outcome.reject": "2.20"}))


def test_an_address_keeps_its_question_whatever_is_recorded_later(client, cli):
    first = ask(client, {"cap.clusters": "60"})
    sent = f"{PAGE}?{first.request.query_string.decode()}"
    assert "always starts from revision 2" in text_of(first)
    cli(*command_of(first))
    assert "This is the recorded question, of revision 3" in text_of(client.get(sent))
    cli("revise", hostile.NAME, "--outcome", "reject=z > 2.5")
    later = client.get(sent)
    assert rows_of(later) == rows_of(first) != rows_of(client.get(address()))
    assert "starts from revision 2, and the study has since gone on to revision 4" in text_of(later)


def test_clearing_a_recorded_cap_lifts_it(client, cli):
    uncapped = rows_of(client.get(address()))
    cli("revise", hostile.NAME, "--constraint", "sites=clusters <= 40")
    assert rows_of(client.get(address())) != uncapped
    response = ask(client, {"set.sites": ""})
    assert rows_of(response) == uncapped
    assert "sites" not in cli(*command_of(response), "--format", "json").json["requirements"]


def test_a_what_if_leads_with_its_own_answer_and_not_with_an_earlier_choice(chosen):
    own = chosen.revise(power=0.7, dry_run=True).designs[0].design.n
    page = ask(app_of("simsize.db").test_client(), {"set.power": "0.7"}, "/studies/z/what-if").text
    assert page.index(f"<td>{own}</td>") < page.index("Chosen: n=260")


def test_an_objective_has_only_the_brackets_that_it_needs(finished):
    finished.revise(minimize={"all costs": "2 * n + 30 * n * n + 100"})
    said = text_of(app_of("simsize.db").test_client().get("/studies/z/what-if"))
    assert "(2 * n + 30 * n * n + 100) <=" in said


def test_a_number_does_not_replace_a_whole_test(client, cli):
    cli("revise", hostile.NAME, "--outcome", "critical=1.96", "--outcome", "reject=z > critical")
    assert "Write its whole expression" in text_of(ask(client, {"outcome.reject": "2.2"}), 400)
    assert "Write its whole expression" in cli("revise", hostile.NAME, "--outcome", "reject=2.2", code=2).err
    moved = rows_of(ask(client, {"outcome.critical": "2.2"}))
    assert moved == rows_of(ask(client, {"outcome.reject": "z > 2.2"})) != rows_of(client.get(address()))


@pytest.mark.parametrize(
    ("edits", "words"),
    [
        ({"cap.clusters": "many"}, "Give a number"),
        ({"cap.clusters": "nan"}, "Give a number"),
        ({"cap.clusters": "80.000"}, "could mean 80 or 80000"),
        ({"also": "n * k <= 12.500"}, "could mean 12.5 or 12500"),
        ({"confidence": "2"}, "confidence"),
        ({"outcome.reject": ""}, "cannot be empty"),
        ({"set.gone": "1"}, "no 'set.gone'"),
    ],
)
def test_a_bad_value_gets_a_plain_message(client, edits, words):
    assert words in text_of(ask(client, edits), 400)


def test_the_command_also_refuses_a_point_between_the_thousands(finished, cli):
    finished.revise(constraints={"cap": "n <= 500"})
    assert "could mean 80 or 80000" in cli("revise", "z", "--set", "cap=80.000", code=2).err


def test_the_command_works_for_a_name_that_set_cannot_spell(finished, cli):
    finished.revise(drop=["power"], constraints={"power >= 90%": "alternative.reject >= 0.9"})
    response = ask(app_of("simsize.db").test_client(), {"set.power >= 90%": "0.8"}, "/studies/z/what-if")
    recorded = cli(*command_of(response), "--format", "json").json
    assert list(recorded["requirements"].values()) == ["alternative.reject >= 0.8"]
    assert rows_of(response) == rows_for(recorded["designs"]) != []


def test_beyond_a_few_what_ifs_visitors_are_asked_to_come_back(client, monkeypatch):
    state = client.application.extensions["simsize"]
    monkeypatch.setattr(pages, "_LONGEST_WAIT", 0.01)
    for _ in range(pages.AT_ONCE):
        state.working.acquire()
    assert "Try again" in text_of(ask(client, EDITS), 503)
    assert client.get(address()).status_code == 200
    state.working.release()
    for _ in range(pages.AT_ONCE + pages.WAITING + 1):  # each gives its turn back, also after an error
        assert ask(client, {"confidence": "2"}).status_code == 400
