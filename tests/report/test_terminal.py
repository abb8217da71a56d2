"""Views as plain text, HTML and JSON."""

import json

from simsize.command_lines import command
from simsize.views.blocks import Table, as_html, as_json, as_text, fact, note
from simsize.views.text import interval_text


def test_the_many_constraints_of_one_design_run_down_the_page(finished):
    more = {f"c{i}": f"alternative.reject >= 0.{i}" for i in range(1, 7)}
    result = finished.revise(constraints=more)
    [design], lines = result.to_dict()["designs"], repr(result).splitlines()
    assert max(len(line) for line in lines if "`" not in line) <= 80
    rows = [line.split(maxsplit=1) for line in lines if line]
    assert [str(design["design"]["n"]), str(design["objectives"]["participants"])] in rows
    for name in ("power", *more):
        assert [name, interval_text(design["constraints"][name])] in rows


def test_a_view_has_its_commands_as_data_and_a_users_words_as_text():
    line = command("choose", "my trial", "--design", "arm=a b")
    view = [note(f"Try `{line}` or `n = 5`."), fact("<b>`simsize delete z`"), Table.of([{"<n>": 5}], "T")]
    sentence, users, table = json.loads(json.dumps(as_json(view)))
    assert [span["type"] for span in sentence["spans"]] == ["text", "command", "text", "code", "text"]
    parsed = sentence["spans"][1]
    assert (parsed["verb"], parsed["study"], parsed["arguments"]) == (
        "choose",
        "my trial",
        ["--design", "arm=a b"],
    )
    assert users["spans"] == [{"type": "text", "text": "<b>`simsize delete z`"}]
    assert (table["columns"], table["rows"]) == (["<n>"], [["5"]])
    assert f"`{line}`" in as_text(view, 20).splitlines()
    assert "<b>" not in as_html(view) and "<n>" not in as_html(view) and as_html(view).count("<code>") == 2
