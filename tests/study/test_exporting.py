import csv
import io
import json
import os
from pathlib import Path
from wsgiref.util import setup_testing_defaults

import numpy as np
import optuna
import optuna_dashboard
import pytest

import simsize
from simsize import InputError
from simsize.evidence.batches import Batch, Problem
from simsize.transfer import export
from simsize.views.text import csv_text
from tests import small_study


def rows_of(name):
    with Path(name).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_csv_has_every_replicate(finished):
    finished.export("all.csv", what="replicates")
    rows, first = rows_of("all.csv"), finished.evaluations()[0]
    assert len(rows) == 2000
    mine = [float(row["p"]) for row in rows if int(row["n"]) == first.design.n]
    assert sum(mine) / len(mine) == pytest.approx(first.outcomes.p.mean, rel=1e-12)


def test_json_has_the_whole_record(finished):
    finished.revise(power=0.8, note="why")
    finished.export("record.json")
    record = json.loads(Path("record.json").read_text())
    assert [revision["note"] for revision in record["revisions"]] == ["", "why"]
    assert record["revisions"][0]["result"] == finished.results(1).to_dict()
    assert record["evaluations"] == finished.evaluations()
    assert "def simulate" in record["simulators"][0]["sources"]["trial.py"]


def test_json_has_the_replicates_of_every_assumption_and_stream_and_those_discarded(db, finished):
    finished.verify({"n": 140}, 100, workers=1)
    finished.tag("first", note="sent")
    finished.revise(scenarios={"alternative": {"effect": 0.3}})
    finished.verify({"n": 140}, 50, workers=1)
    finished.copy_to(db)
    with simsize.load_study("z", db) as study:
        study.export("record.json")
        study.export("first.json", tag="first")
        study.discard(since="2000-01-01")
        study.export("discarded.json")
    record, first, discarded = (
        json.loads(Path(f"{n}.json").read_text()) for n in ("record", "first", "discarded")
    )
    assert sum(entry["replicates"] for entry in record["evaluations"]) == 2150
    for batches, count in (
        (record["replicates"], 2150),
        (first["replicates"], 2100),
        (discarded["discarded"], 2150),
    ):
        assert sum(len(batch["values"]["z"]) for batch in batches) == count
    assert {(p["stream"], p["assumptions"]["effect"]) for p in record["points"]} >= {
        ("verify", 0.3),
        ("verify", 0.4),
    }
    assert (record["tags"][0]["note"], len(discarded["discards"])) == ("sent", 1)
    assert "numpy" in record["environments"][0]["versions"]


@pytest.mark.parametrize("label", ["plain", "a,b", "a;b", "=1+1", None, 2.5])
def test_the_quick_csv_is_what_the_general_writer_gives(label):
    columns = {"label": label, "replicate": np.arange(10, 14), "yes": np.array([0.0, 1, 1, 0])}
    columns["x"] = np.array([-1e-300, np.inf, 0.1, np.nan])
    table = [export.ReplicateRows(Batch(10, 4, failures=(Problem(13, '=no; "why"\n'),)), columns)] * 2
    quick = io.StringIO()
    export.write_replicates(table, quick)
    assert quick.getvalue() == csv_text(record for rows in table for record in rows.records())
    assert len(list(csv.reader(io.StringIO(quick.getvalue())))) == 9


def test_long_batches_are_written_in_pieces_to_the_same_table(finished, monkeypatch):
    finished.export("whole.csv", what="replicates")
    monkeypatch.setattr(export, "_ROWS_AT_ONCE", 7)
    finished.export("pieces.csv", what="replicates")
    assert Path("pieces.csv").read_text() == Path("whole.csv").read_text()


def test_json_is_strict_and_keeps_infinite_values():
    text = io.StringIO()
    export.dump(np.array([np.nan, -np.inf, np.inf, -1e-7]), text)
    assert json.loads(text.getvalue()) == [None, "-Infinity", "Infinity", -1e-7]


def test_an_export_that_fails_leaves_the_earlier_file(finished):
    Path("out").mkdir()
    Path("out/a.csv").write_text("earlier")
    with pytest.raises(InputError, match="no table yet"):
        finished.export("out/a.csv", what="table")
    assert [path.read_text() for path in Path("out").iterdir()] == ["earlier"]


def test_a_table_with_accents_tells_spreadsheets_its_encoding(tmp_path):
    with export.text_file(tmp_path / "a.csv") as file:
        file.write("é")
    assert (tmp_path / "a.csv").read_bytes() == "é".encode("utf-8-sig")


def test_the_database_is_never_overwritten(finished):
    for form in ("csv", "optuna"):
        with pytest.raises(InputError, match="database"):
            finished.export("simsize.db", form)
    assert finished.results().status == "solved"


def dashboard_json(storage, path):
    environ = {"PATH_INFO": path}
    setup_testing_defaults(environ)
    return json.loads(b"".join(optuna_dashboard.wsgi(storage)(environ, lambda *response: None)))


def test_optuna_and_its_dashboard_see_the_reported_front(finished):
    result = finished.revise(maximize={"power": "alternative.reject"})
    finished.export("optuna.db")
    name = finished.export("optuna.db")
    storage = optuna.storages.RDBStorage("sqlite:///optuna.db")
    assert optuna.get_all_study_names(storage) == [name] == ["z-r2"]
    front = {entry.design.n for entry in result.designs}
    assert {
        trial.params["n"] for trial in optuna.load_study(study_name=name, storage=storage).best_trials
    } == front
    (listed,) = dashboard_json(storage, "/api/studies")["study_summaries"]
    shown = dashboard_json(storage, f"/api/studies/{listed['study_id']}")
    assert shown["objective_names"] == ["participants", "power"]
    infeasible = [trial for trial in shown["trials"] if trial["constraints"][0] > 0]
    assert infeasible
    assert max(int(trial["params"][0]["param_external_value"]) for trial in infeasible) < min(front)


@pytest.mark.parametrize("name", ["study.toml", "trial.py"])
def test_the_users_own_files_are_never_overwritten(finished, name):
    before = Path(name).read_bytes()
    with pytest.raises(InputError, match="another file"):
        finished.export(name)
    assert Path(name).read_bytes() == before


def test_the_command_for_optunas_dashboard_quotes_its_database(finished, cli):
    told = cli("export", "z", "--format", "optuna", "-o", "my trials.db").err
    assert told.strip().endswith('optuna-dashboard "sqlite:///my trials.db"')


@pytest.mark.skipif(os.name != "nt", reason="only Windows locks a file that is open")
def test_a_file_that_a_spreadsheet_has_open_is_kept_and_the_remedy_is_named(finished):
    Path("open.csv").write_text("earlier")
    with Path("open.csv").open() as held:
        with pytest.raises(InputError, match="close it"):
            finished.export("open.csv")
        assert held.read() == "earlier" and not list(Path().glob("*.partial"))


def test_a_designs_standing_goes_with_it_into_every_table(finished, cli):
    finished.choose({"n": 200}, workers=1)
    finished.export("designs.csv", what="designs")
    assert [row["n"] for row in rows_of("designs.csv") if row["chosen"].lower() == "true"] == ["200"]
    small_study.edit(Path("study.toml"), "seed = 1", 'seed = 1\noverride = ["design-unused"]')
    small_study.edit(Path("trial.py"), "effect * math.sqrt(n / 2)", "effect * 12")
    finished.run(more=500, workers=1, fresh=True)
    finished.verify({"n": 200}, 50, workers=1)
    for what in ("designs", "table"):
        finished.export("out.csv", what=what)
        assert {"overridden" in row["cautions"] for row in rows_of("out.csv")} == {True}
    assert cli("export", "z", "--what", "designs").out == cli("results", "z", "--format", "csv").out
