"""Finding studies, and comparing them."""

import re
import socket
from datetime import date

import pytest

import simsize
from simsize.answers import listing
from simsize.answers.listing import Condition, Words
from tests import small_study

FIELDS = {"name": ["cluster-trial"], "author": ["ana", "ben"], "tag": ["v1", "2026-03-01"]}
FIELDS |= {"created": [date(2026, 3, 2)]}
DOCUMENT = {
    "scenarios": {
        "null": {"effect": 0, "icc": 0.05, "test": "wilcoxon", "paired": True},
        "alt": {"effect": 0.3, "icc": 0.05, "prior": {"distribution": "normal", "mean": 1, "sd": 1}},
        "worst": {"p": {"min": 0.1, "max": 0.5}, "k": {"min": 0.1, "max": 0.9, "step": 0.2}},
        "table": {"sd": {"choices": [1, 2]}},
    }
}


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        ("icc == 0.05", True),
        ("icc = 5%", True),
        ("3 * icc == 0.15", True),
        ("icc != 0.05", False),
        ("effect == 0.3", True),
        ("null.effect == 0.3", False),
        ("effect > 0.1 and effect < 0.2", False),
        ("test == 'wilcoxon' and paired == true", True),
        ("test > 1", False),
        ("prior == 1", False),
        ("absent == 1 or icc > 0", True),
        ("not absent == 1", False),
        ("p == 0.25", True),
        ("p > 0.2 and p < 0.21", True),
        ("p > 0.5", False),
        ("k == 0.7", True),
        ("k == 0.4", False),
        ("sd == 2", True),
        ("sd == 1.5", False),
        ("author == Ana and author == 'ben'", True),
        ("author != ana", False),
        ("name == cluster-trial", True),
        ("name == clu*", True),
        ("name == 'clu'", False),
        ("tag == 2026-03-01", True),
        ("created >= 2026-03-02 and '2026-04-01' > created", True),
        ("created < 2026-3-2", False),
    ],
)
def test_a_condition_means_what_it_says(text, holds):
    assert Condition(text).holds(FIELDS, DOCUMENT) is holds


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        *((text, True) for text in ("icc", "ICC ana", "icc 0.05", "cluster alt.effect 0.3 v1", "p 25%")),
        *((text, False) for text in ("ic", "icc 0.1", "null.effect 0.3", "0.05", "icc 0.05 carl")),
    ],
)
def test_words_find_texts_and_assumptions(text, holds):
    assert Words(text).holds(FIELDS | {"status": [], "state": []}, DOCUMENT) is holds


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "missing at the end"),
        ("effect", "compares nothing"),
        ("effect >", "missing at the end"),
        ("created > 2026", "with a day"),
        ("created > 2026-13-01", "with a day"),
        ("tag > 'a'", "by == or !="),
        ("tag + 1 > 2", "can only be compared"),
        ("efect > 0", "Did you mean 'effect'"),
        ("study == 'z'", "named 'study'"),
    ],
)
def test_a_bad_condition_is_refused(finished, text, message):
    with pytest.raises(simsize.InputError, match=message):
        simsize.list_studies(where=text)


@pytest.fixture
def two(finished, db, tmp_path, monkeypatch):
    """Beside z, ben's study `z@x`, which reads a data file and first assumed another effect."""
    finished.copy_to(db)
    monkeypatch.setenv("SIMSIZE_AUTHOR", "ben")
    keys = small_study.STUDY.replace('"z"', '"z@x"\nfiles = ["pilot.csv"]').replace("0.4", "0.6")
    file = small_study.write(tmp_path / "ben", study=keys)
    file.with_name("pilot.csv").write_text("patient,outcome\nSecret Name,1\n")
    with simsize.load_study(file, db) as study:
        study.run(budget=20, workers=1)
        study.tag("first")
        study.revise(scenarios={"alternative": {"effect": 0.5}})
    return db


def test_studies_are_found_by_any_revision_and_compared_without_their_data(two, cli):
    def found(where):
        return {row.study: row.matched for row in simsize.list_studies(two, where=where)}

    assert found("effect == 0.6") == {"z@x": [1]}
    assert found("effect < 0.55") == {"z": [1], "z@x": [2]}
    assert found("author != ben and status == solved and state == finished") == {"z": [1]}
    assert found("tag == first and last_activity > 2020-01-01") == {"z@x": [1, 2]}
    assert re.search(r"z@x +ben .* first", cli("list", "--db", two).out)
    assert "No study satisfies" in cli("list", "--where", "effect > 1", "--db", two).err
    for form in ("csv", "json", "table"):
        shown = cli("compare", "z", "z@x@first", "z@x", "--db", two, "--format", form).out
        assert "Secret Name" not in shown
    assert "effect: 0.4 -> 0.6" in shown and "effect: 0.4 -> 0.5" in shown
    assert re.search(r"\+\+\+ pilot.csv.*\n.*\n\+\(30 bytes, SHA-256", shown)
    assert "at least two" in cli("compare", "z", "--db", two, code=2).err


def test_a_choice_is_listed_as_it_stands_without_the_question_being_read(chosen, monkeypatch):
    def listed(quickly=True):
        with monkeypatch.context() as patch:
            if quickly:
                patch.delattr(listing, "Assessor")
            (row,) = simsize.list_studies()
        return row.chosen

    design = {"n": 260}
    chosen.revise(power=0.7)
    assert listed() == design
    chosen.revise(power=0.999)
    assert listed() is None
    with monkeypatch.context() as killed:
        killed.setattr(listing, "refresh", lambda study: None)
        chosen.revise(power=0.7)
    assert listed(quickly=False) == design
    chosen.discard(host=socket.gethostname())
    assert listed(quickly=False) is None
