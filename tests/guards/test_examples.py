"""No shipped example raises a false alarm. tests/examples checks those that it runs in full."""

from contextlib import closing

import pytest

from simsize.question.document import question_of
from simsize.running import trying
from simsize.study.source import Source
from tests.examples.running import EXAMPLES

RUN_IN_FULL = (EXAMPLES.parent / "tests" / "examples" / "test_studies.py").read_text(encoding="utf-8")
FILES = [
    pytest.param(file, id=f"{file.parent.name}/{file.stem}")
    for file in sorted(EXAMPLES.glob("*/*.toml"))
    if f'"{file.parent.name if file.stem == "study" else file.name}"' not in RUN_IN_FULL
]


@pytest.mark.parametrize("file", FILES)
def test_an_example_passes_the_guards_without_a_caution(file):
    source = Source.from_file(file)
    question = question_of(source.document)
    block = source.document.get("block") or trying.default_block(
        question, trying.budget_of(source.document, question)
    )
    with closing(trying.LocalSimulator(source)) as local:
        tried = local.try_out(question, block)
    assert tried.trials
    assert tried.screening.cautions == ()
