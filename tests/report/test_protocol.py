"""The sample size section, as a Word file and as Markdown."""

import io
import re

import docx
import pytest

import simsize
from simsize.store import studies
from simsize.views.assessed import message_notes
from simsize.views.blocks import as_markdown, as_text, as_word, fact
from simsize.views.listings import diff_view
from tests.report import hostile
from tests.report.conftest import study_in

JARGON = re.compile(r"\w\.reject|revision|surrogate|anytime|replicate|hypervolume|\bchoose\b", re.IGNORECASE)


def words_in(path):
    document = docx.Document(path)
    cells = [cell.text for table in document.tables for row in table.rows for cell in row.cells]
    return " ".join([*(paragraph.text for paragraph in document.paragraphs), *cells])


def test_the_section_has_all_that_a_reviewer_asks_for_in_the_users_words(tmp_path):
    keys = {"block": 100, "budget": 600}
    keys |= {"design": {"n": {"min": 20, "max": 400}}, "minimize": {"size": "2 * n"}}
    keys |= {"scenarios": {"alternative": {"effect": 0.4}, "null": {"effect": 0.0}}}
    keys |= {"outcomes": {"reject": "p < 0.025"}, "constraints": {"power": "alternative.reject >= 0.8"}}
    keys |= {"describe": {"type_1": "null.reject"}}
    keys["labels"] = {"n": "patients in each arm", "size": "patients in total", "type_1": "type I error"}
    with study_in(tmp_path, "dropping", **keys) as study:
        study.run(workers=1)
        study.choose({"n": 160}, replicates=1000, workers=1)
        sizes = study.sweep(vary={"effect": [0.35, 0.5]}, replicates=600, workers=1)
        study.verify({"n": 160}, 200, estimate={"mean_p": "alternative.p"}, workers=1)
        chosen = study.results().chosen
        word, markdown = (study.report(tmp_path / f"my section.{suffix}") for suffix in ("docx", "md"))
    power = chosen.constraints.power
    for text in words_in(word), markdown.read_text(encoding="utf-8"):
        for part in (
            "160 patients in each arm, which gives 320 patients in total",
            "dropout = 0.15",
            "significance level of 0.025",
            f"power is {power.estimate:.1%} (Monte Carlo standard error {100 * power.se:.2g}%",
            f"type I error is {chosen.described.type_1.estimate:.1%}",
            "A test on",
            "Mean p",
            *(f"{row.constraints.power.estimate:.1%}" for row in sizes),
        ):
            assert part in text
        assert not JARGON.search(text)
    document = docx.Document(word)
    captions = [one for one in document.paragraphs if one.style.name == "Caption"]
    assert len(captions) == len(document.tables) + len(document.inline_shapes) == 5
    assert all("SEQ" in caption._p.xml for caption in captions)
    assert (document.paragraphs[0].text, document.paragraphs[0].style.name) == ("Sample size", "Heading 1")
    assert "![](my%20section-power.png)" in markdown.read_text(encoding="utf-8")
    assert (tmp_path / "my section-power.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.usefixtures("undrawn")
def test_a_users_words_stay_text(trial, tmp_path):
    result = trial.results()
    word = words_in(trial.report(tmp_path / "p.docx"))
    markdown = trial.report(tmp_path / "p.md").read_text(encoding="utf-8")
    assert hostile.POWER in word and hostile.PEOPLE.strip("_") in word
    assert not re.search(r"(?<!\\)[<$`{^]", markdown.rpartition("<!--")[0])
    for table in re.findall(r"(?:^\|.*\n)+", markdown, re.MULTILINE):
        assert len({len(re.findall(r"(?<!\\)\|", line)) for line in table.splitlines()}) == 1
    for text in word, markdown:
        assert f"There are {len(result.designs)} designs to choose from" in text


@pytest.mark.usefixtures("undrawn")
def test_a_credential_or_an_option_of_the_page_stops_the_section(finished, tmp_path):
    finished.revise(constraints={"password = 'Zx81kQp0vR7w'": "alternative.reject >= 0.5"})
    for name in "p.docx", "p.md":
        with pytest.raises(simsize.InputError, match="--anyway"):
            finished.report(tmp_path / "out" / name)
    with pytest.raises(simsize.InputError, match="neither code nor what-ifs"):
        finished.report(tmp_path / "out" / "p.docx", with_code=True)
    assert not (tmp_path / "out").exists()


@pytest.mark.usefixtures("undrawn")
def test_a_doubt_is_in_the_section_on_a_figure_and_beside_an_earlier_revision(overridden, tmp_path):
    overridden.revise(power=0.8)
    assert "overridden" in overridden.plot("progress").get_suptitle()
    page = overridden.report(tmp_path / "r.html", thresholds={}).read_text(encoding="utf-8")
    section = words_in(overridden.report(tmp_path / "p.docx"))
    assert (
        "Caution: The guard fixed-seed is turned off" in section and "A guard is an automatic test" in section
    )
    assert "confidence cannot be claimed" in section and "With 95% confidence" not in section
    assert page.count("Solved, but in doubt") == 2
    assert "Revision 3: solved, but in doubt, 1 design" in as_text(diff_view(overridden.diff(1, 3)))


@pytest.mark.usefixtures("undrawn")
def test_only_an_unedited_section_is_replaced(finished, tmp_path):
    word, markdown = tmp_path / "p.docx", tmp_path / "p.md"
    for path in word, markdown, word, markdown:
        finished.report(path)
    document = docx.Document(word)
    document.add_paragraph("My own words")
    document.save(word)
    markdown.write_text(f"My own words\n{markdown.read_text(encoding='utf-8')}", encoding="utf-8")
    for path in word, markdown:
        with pytest.raises(simsize.InputError, match="has been edited"):
            finished.report(path)
    assert "My own words" in words_in(word) and "My own words" in markdown.read_text(encoding="utf-8")


def test_markdown_and_word_keep_markup_as_text():
    text = "# *a* | [b](c) <i> _d_ type_1 \ufffe"
    assert (
        as_markdown([fact(text)], {}).partition("\n<!--")[0]
        == "\\# \\*a\\* \\| \\[b\\](c) \\<i> \\_d\\_ type_1 \ufffd\n"
    )
    assert words_in(io.BytesIO(as_word([fact(text)]))) == f"{text[:-1]}\ufffd"


def test_warnings_that_differ_only_in_a_number_are_one_line():
    texts = ["max|grad| = 0.0031 (tol = 0.002)", "max|grad| = -1e-4 (tol = 0.002)", "x1 is NA", "x2 is NA"]
    lines = as_text(message_notes([{"kind": "warning", "message": text, "count": 2} for text in texts]))
    assert lines.splitlines() == [
        f"4 warnings: {texts[0]} (and the same with other numbers)",
        "2 warnings: x1 is NA",
        "2 warnings: x2 is NA",
    ]


@pytest.mark.usefixtures("undrawn")
def test_the_section_asks_for_defaults_that_are_not_on_record(finished, tmp_path):
    assert "default arguments" not in words_in(finished.report(tmp_path / "p.docx"))
    stored = finished._stored
    stored.database.write(studies.note_defaults, stored.state().id, 1, None)
    section = words_in(finished.report(tmp_path / "p.docx"))
    assert re.search(r"\[To complete:[^]]*default arguments[^]]*simsize run", section)


@pytest.mark.usefixtures("undrawn")
def test_a_parameter_with_a_dot_is_no_outcome(tmp_path):
    keys = {"design": {"n.arm": {"min": 10, "max": 400}}, "minimize": {"people": "2 * n.arm"}}
    with study_in(tmp_path, "dotted", constraints={"power": "a.reject >= 0.8"}, budget=50, **keys) as study:
        study.run(workers=1)
        assert "is 2 × n.arm." in words_in(study.report(tmp_path / "p.docx"))
