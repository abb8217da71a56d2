"""The page, as a reader uses it in a browser."""

import shlex

import pytest

from simsize.answers import what_ifs
from tests.report import hostile


def rows(page):
    return page.eval_on_selector_all(
        "#designs tbody tr", "rows => rows.map(row => [...row.cells].slice(1).map(cell => cell.textContent))"
    )


def rows_of(result):
    """The table that the JSON of a result calls for, without the remarks."""
    return [
        [
            *(f"{value:g}" for value in (*entry["design"].values(), *entry["objectives"].values())),
            *(
                "{estimate:.1%} ({low:.1%} to {high:.1%})".format(**one)
                for one in entry["constraints"].values()
            ),
        ]
        for entry in result["designs"]
    ]


def shown(page):
    return [row[:-1] for row in rows(page)]


def run(page, cli, *more):
    """Run the command that the page prints."""
    program, *arguments = shlex.split(page.text_content("#command"))
    assert program == "simsize"
    return cli(*arguments, *more, "--format", "json").json


def dry_run(page, cli):
    return run(page, cli, "--dry-run")


def test_each_stop_of_the_slider_shows_what_its_command_gives(visit, trial_page, trial, cli):
    page = visit(trial_page)
    assert shown(page) == rows_of(trial.results().to_dict())
    assert page.is_hidden("#command")
    page.focus("#slider-0")
    statuses = []
    for threshold, keys in zip(
        hostile.THRESHOLDS, ["Home", "ArrowRight", "ArrowRight ArrowRight", "End"], strict=True
    ):
        for key in keys.split():
            page.keyboard.press(key)
        expected = dry_run(page, cli)
        assert expected["requirements"] == {hostile.POWER: f"alternative.reject >= {threshold}"}
        assert shown(page) == rows_of(expected)
        assert page.locator("#chart circle").count() == len(expected["designs"])
        assert page.is_visible("#unrecorded") == page.is_visible("#paragraph") == bool(expected["designs"])
        statuses.append(expected["status"])
    assert statuses == ["solved", "solved", "solved", "unreachable"]
    assert "no design in the ranges meets the requirements" in page.text_content("#state")


def test_a_cap_that_is_not_solved_says_so_and_calls_nothing_impossible(visit, trial_page, trial, cli):
    page = visit(trial_page)
    every, first = rows(page), page.text_content("#selected")
    people, clusters = every[-2][2], every[1][3]
    page.fill("#cap-0", people)
    page.fill("#cap-1", clusters)
    assert rows(page) == every[1:-1]
    assert page.locator("#chart .capped").count() == 2
    assert "Grey: beyond it" in page.inner_text("#key")
    assert "not solved on this page" in page.inner_text("#state")
    assert "only filters" in page.inner_text("#filtered")
    assert "leaves out your limits" in page.inner_text("#unrecorded")
    capped = dry_run(page, cli)["designs"]
    assert capped
    assert all(2 * d["design"]["n"] <= int(people) and 2 * d["design"]["k"] <= int(clusters) for d in capped)
    page.fill("#cap-0", every[0][2])
    page.fill("#cap-1", "")
    assert page.is_hidden("#selected")  # the one design that is left has taken the selection
    page.fill("#cap-0", "1")
    assert "does not rule one out" in page.inner_text("#filtered")
    assert page.is_hidden("#paragraph")
    page.click("#restore")
    assert (rows(page), page.text_content("#selected")) == (every, first)


@pytest.mark.usefixtures("undrawn")
def test_a_question_tighter_than_an_unreachable_one_is_unreachable(visit, trial, tmp_path, monkeypatch):
    monkeypatch.setattr(what_ifs, "_round_values", lambda *_: (150.0,))
    monkeypatch.setattr(what_ifs, "_usual", lambda *_, fine: [0.5, 0.9])
    page = visit(trial.report(tmp_path / "r.html"))
    asked = ((1, 150, True), (1, 130, True), (2, 130, True), (1, 160, False), (0, 130, False))
    for stop, people, unreachable in asked:
        page.fill("#slider-0", str(stop))
        page.fill("#cap-0", str(people))
        said = "no design in the ranges" if unreachable else "not solved on this page"
        assert said in page.inner_text("#state")
    assert "added after this report was made" in page.inner_text("#record")


@pytest.mark.usefixtures("undrawn")
def test_with_two_sliders_moved_the_curve_does_not_claim_the_best_design(visit, finished, tmp_path):
    finished.revise(constraints={"most": "n <= 400"})
    page = visit(finished.report(tmp_path / "r.html", thresholds={"power": [0.8], "most": [100]}))
    page.fill("#slider-0", "0")
    assert "the best design" in page.inner_text("#key")
    page.fill("#slider-1", "0")
    assert "does not show the question that is now asked" in page.inner_text("#key")
    assert page.locator("#chart circle:not(.capped)").count() == 0


@pytest.mark.usefixtures("undrawn")
def test_each_solved_cap_is_what_its_command_records_whatever_came_before(
    visit, trial, cli, tmp_path, monkeypatch
):
    monkeypatch.setattr(what_ifs, "_SOLVED_CAPS", 6)
    monkeypatch.setattr(what_ifs, "_usual", lambda *_, fine: [0.8])
    most = trial.results().designs[1].objectives.clusters
    trial.revise(constraints={"sites": f"clusters <= {most}"})
    page = visit(trial.report(tmp_path / "r.html"))
    assert page.input_value("#cap-1") == f"{most:g}"
    assert page.locator("input[type=range]").count() == 1
    page.fill("#slider-0", "0")
    assert shown(page) == rows_of(run(page, cli))  # recorded, and so must be undone by each later command
    sizes = []
    for button in page.locator(".stops button").all():
        page.click("#restore")
        button.click()
        found = run(page, cli)
        assert shown(page) == rows_of(found)
        assert found["requirements"][hostile.POWER].endswith("0.85")
        assert ("no design in the ranges" in page.inner_text("#state")) == (found["status"] == "unreachable")
        sizes.append(len(found["designs"]))
    assert len(set(sizes)) > 1
    assert " --set sites=" in page.text_content("#command")  # the cap moves, and no second one is added
    page.fill("#cap-1", "")
    run(page, cli)
    assert "sites" not in page.text_content("#state")
    assert trial.results().designs[0].objectives.clusters > most


def test_the_keyboard_alone_sorts_selects_and_copies(visit, trial_page, trial):
    page = visit(trial_page)
    designs = trial.results().designs
    page.focus("#cap-1")
    for key in ("Tab", "Enter", "Enter"):  # the heading of n, twice
        page.keyboard.press(key)
    assert [int(row[0]) for row in rows(page)] == sorted((d.design.n for d in designs), reverse=True)
    assert page.get_attribute("#designs th:nth-child(2)", "aria-sort") == "descending"
    for key in ["Tab"] * 6 + ["ArrowDown", "Tab", "Enter"]:  # from the verified design to the next, then Copy
        page.keyboard.press(key)
    page.get_by_text("Copied").wait_for()
    text, chosen = page.evaluate("navigator.clipboard.readText()"), designs[0]
    power = chosen.constraints[hostile.POWER]
    for part in (
        f"The design has n = {chosen.design.n} and k = {chosen.design.k}, ",
        "at least 85%",
        "assumes icc = 0.05",
        "8,000 simulated trials",
        f"{trial.results().failed} failed and were counted against the design",
        f"is {power.estimate:.1%} (Monte Carlo standard error",
        f"; one-sided 95% credible limits {power.low:.1%} to {power.high:.1%})",
        "It has not been verified",
    ):
        assert part in text


def test_a_click_on_the_figure_selects_a_design_and_only_the_verified_one_quotes_its_check(
    visit, trial_page, trial
):
    page = visit(trial_page)
    (verified,) = trial.evaluations(kind="verify")
    assert f"n = {verified.design.n} and k = {verified.design.k}, " in page.text_content("#paragraph")
    assert "In a separate check on 20,000 new simulated trials" in page.text_content("#paragraph")
    page.locator("#chart circle:not(.chosen)").last.click()
    last = trial.results().designs[-1].design
    assert f"n = {last.n} and k = {last.k}, " in page.text_content("#paragraph")
    assert "separate check" not in page.text_content("#paragraph")
    assert page.locator("#designs tr.chosen td").nth(1).text_content() == str(last.n)


@pytest.mark.usefixtures("undrawn")
def test_evidence_is_thin_far_from_where_the_replicates_went(visit, finished, tmp_path):
    page = visit(finished.report(tmp_path / "r.html", thresholds={"power": [0.4]}))
    assert rows(page)[0][-1] == ""
    assert "thin" not in page.text_content("#state")
    page.fill("#slider-0", "0")
    assert rows(page)[0][-1] == "thin evidence"
    assert "The evidence is thin" in page.text_content("#state")
    assert page.locator("#chart .thin").count() == 1


def test_a_design_is_marked_with_its_share_of_failures(visit, trial_page, trial):
    shares = [design.get("failure_share") for design in trial.results().designs]
    assert any(shares)
    assert [row[-1].endswith("% failed") for row in rows(visit(trial_page))] == list(map(bool, shares))


def test_names_notes_messages_and_source_stay_text(visit, trial_page):
    page = visit(trial_page)
    assert page.text_content("h1") == hostile.NAME
    assert page.text_content("blockquote") == hostile.NOTE
    assert hostile.AUTHOR in page.text_content("#revisions")
    assert hostile.WARNING in page.text_content("#checks")
    assert hostile.POWER in page.text_content("#paragraph")
    files = page.locator(".file pre").all_text_contents()
    assert hostile.STUDY in files
    assert hostile.SIMULATOR in files
    assert page.locator("script").count() == 2
    assert page.locator("[onerror], [onmouseover], img:not([src^='data:'])").count() == 0
    drawn = page.eval_on_selector_all("img", "images => images.map(image => image.naturalWidth > 0)")
    assert len(drawn) >= 6
    assert all(drawn)


def brightness(page):
    return page.evaluate("Number(getComputedStyle(document.body).backgroundColor.match(/\\d+/)[0])")


@pytest.mark.usefixtures("undrawn")
def test_the_simulator_s_messages_come_only_with_its_code(trial, tmp_path):
    page = trial.report(tmp_path / "r.html", thresholds={}).read_text(encoding="utf-8")
    assert "A warning" not in page and "<td>warning</td>" in page and "simsize status" in page


def test_a_file_is_saved_with_a_click(visit, trial_page):
    page = visit(trial_page)
    page.locator(".file summary").last.click()
    with page.expect_download() as saved:
        page.locator("[data-saves]").last.click()
    assert saved.value.suggested_filename == "trial.py"
    assert saved.value.path().read_text(encoding="utf-8") == hostile.SIMULATOR


def test_the_page_fits_a_phone_and_an_e_mail_and_prints_in_full(visit, trial_page):
    page = visit(trial_page, viewport={"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    cut_off = "cells => cells.filter(cell => cell.getBoundingClientRect().right > 360).length"
    assert page.eval_on_selector_all("td", cut_off) == 0
    assert trial_page.stat().st_size < 3_000_000
    assert page.eval_on_selector(".answer", "box => box.getBoundingClientRect().top") < 700
    assert page.locator("#slider-0").bounding_box()["height"] >= 44
    page.fill("#slider-0", "1")
    assert page.is_hidden("#printed-what-if")
    page.emulate_media(color_scheme="dark")
    assert brightness(page) < 50
    page.emulate_media(media="print", color_scheme="dark")
    assert brightness(page) == 255
    assert "at least 80%" in page.inner_text("#printed-what-if")
    assert page.is_visible("#printed-what-if")
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert page.is_hidden("#controls")
    assert page.locator(".file pre").last.is_visible()
    assert page.eval_on_selector("#listing", "list => list.scrollHeight <= list.clientHeight + 1")


def test_without_scripts_the_answer_is_still_there(visit, trial_page, trial):
    page = visit(trial_page, java_script_enabled=False)
    assert shown(page) == rows_of(trial.results().to_dict())
    assert page.is_visible("#figure-trade-off img")
    assert "In a separate check" in page.inner_text("#paragraph")
    assert page.is_hidden("#controls")


@pytest.mark.usefixtures("undrawn")
def test_with_one_objective_a_click_on_the_curve_moves_the_threshold(visit, finished, cli, tmp_path):
    cli("report", "z", "--set", "power=0.7,80%")
    page = visit(tmp_path / "z.html")
    assert (
        page.text_content("#answer h2")
        == f"The best design found has n = {finished.results().designs[0].design.n}"
    )
    page.locator("#chart circle").nth(1).click()
    assert page.text_content("#command") == "simsize revise z --restore 1 --set power=0.8"
    assert shown(page) == rows_of(dry_run(page, cli))


@pytest.mark.usefixtures("undrawn")
def test_with_three_objectives_and_two_sliders_the_command_holds_both(visit, trial, cli, tmp_path):
    name = "n/k <= what?"  # which --set cannot spell
    trial.revise(maximize={"each": "n // k"}, constraints={name: "n / k <= 12"})
    page = visit(trial.report(tmp_path / "r.html", thresholds={hostile.POWER: [0.8], name: [8]}))
    assert page.locator("#chart polyline.design").count() == len(trial.results().designs) > 1
    page.fill("#slider-0", "0")
    page.fill("#slider-1", "0")
    assert page.text_content("#slider-text-0") == "at least 80%"
    assert "not solved on this page" in page.inner_text("#state")
    assert not rows(page)
    assert sorted(dry_run(page, cli)["requirements"].values()) == ["alternative.reject >= 0.8", "n / k <= 8"]
    page.fill("#slider-0", "1")
    expected = dry_run(page, cli)
    assert sorted(expected["requirements"].values()) == ["alternative.reject >= 0.85", "n / k <= 8"]
    assert shown(page) == rows_of(expected)
