"""docs/reference/schema.md is true."""

import re
from pathlib import Path

import sqlalchemy as sa

import simsize
from simsize.store import formats, models
from tests.formats import saved
from tests.support.processes import rows

TESTS = Path(__file__).parents[1]
PAGE = (TESTS.parent / "docs/reference/schema.md").read_text(encoding="utf-8")


def test_the_example_queries_agree_with_the_api(db, tmp_path):
    with simsize.load_study("z", saved.restore(saved.RELEASED[-1], tmp_path)) as study:
        study.copy_to(db)
        reported = [(r, entry["design"]["n"]) for r in (1, 2) for entry in study.results(r).designs]
        chosen = study.results().chosen["replicates"]
        seen = study.evaluations("reject > 0.8")
    designs, powerful, history, hosts, assumed = (
        rows(db, query) for query in re.findall(r"```sql\n(.*?)```", PAGE, re.S)
    )
    assert [(revision, int(n)) for revision, n, _ in designs] == reported
    assert [float(low) >= target for (*_, low), target in zip(designs, (0.9, 0.8), strict=True)] == [
        True,
        True,
    ]
    assert sorted(row[:2] for row in powerful) == sorted((e["design"]["n"], e["replicates"]) for e in seen)
    assert [row[-1] for row in history] == ["alternative.reject >= 0.9", "alternative.reject >= 0.8"]
    assert [row[:2] for row in hosts] == [("laptop", 700 + chosen)]
    assert list(map(tuple, assumed)) == [("z", 1, None), ("z", 2, "submitted")]


def test_it_names_every_column_of_every_table_and_view(database):
    def columns(connection):
        inspector = sa.inspect(connection)
        names = [*models.metadata.tables, *inspector.get_view_names()]
        return {name: {column["name"] for column in inspector.get_columns(name)} for name in names}

    formats.prepare(database, create=True)
    listed = {
        name: set(re.findall(r"`(\w+)`", row))
        for name, row in re.findall(r"(?m)^\| `(simsize_\w+)`(.*)", PAGE)
    }
    missing = {
        name: found - listed.pop(name) - {"study_id"} for name, found in database.read(columns).items()
    }
    assert not any(missing.values()) and not listed, missing
