"""Which files count as a Python simulator's own, without being listed."""

import hashlib
import pickle
import platform
import shutil
import sys

import numpy as np
import pytest

from simsize.errors import InputError
from simsize.simulators.base import MissingDependency, Recipe
from simsize.simulators.fingerprint.identity import identify, ship, ship_missing
from simsize.simulators.fingerprint.reads import as_found
from tests.simulators.bench import job

LATE = "def simulate(): return {'sd': float(open('pilot.csv').read())}"


def inputs(batch):
    return {name for name, file in batch.usage.files.items() if file.sha256}


@pytest.mark.parametrize(
    ("statement", "expected"),
    [
        ("np.loadtxt('pilot.csv')", {"pilot.csv"}),
        ("(pathlib.Path(__file__).parent.parent / 'shared.csv').read_text()", {"../shared.csv"}),
        ("__import__('ex' + 'tra')", {"extra.py"}),
        ("subprocess.run([sys.executable, '-S', 'extra.py'])", {"extra.py"}),
        ("[open(name).read() for name in glob.glob('*.csv')]", {"pilot.csv", "*.csv"}),
        ("glob.glob('*')", set()),
        ("open('scratch.txt', 'w').write(str(os.urandom(4))); open('scratch.txt').read()", set()),
        ("open(np.__file__).read(); open(os.devnull).read(); open('simsize.db').read()", set()),
        ("open('trial.py').read()", set()),
    ],
)
@pytest.mark.parametrize("when", ["{}\ndef simulate(): return True", "def simulate(): {}; return True"])
def test_data_and_local_code_count_but_scratch_and_installed_files_do_not(bench, statement, expected, when):
    for name in ("pilot.csv", "../shared.csv", "extra.py", "simsize.db"):
        bench.write(name, "1")
    bench.stack.callback(sys.modules.pop, "extra", None)
    simulator = bench.python(
        "import glob, os, pathlib, subprocess, sys, numpy as np\n" + when.format(statement)
    )
    assert inputs(simulator.run(job(count=1))) == inputs(simulator.run(job(1, 1))) == expected


def test_a_quoted_script_in_a_command_line_counts(bench):
    bench.write("fit model.py", "")
    line = f'"{sys.executable}" -S "fit model.py"'
    simulator = bench.python(
        f"import subprocess\ndef simulate(): return subprocess.call({line!r}, shell=True)"
    )
    assert inputs(simulator.run(job(count=1))) == {"fit model.py"}


def test_what_another_program_writes_for_it_is_scratch(bench):
    bench.write("fit.py", "import os; open('fit.out', 'w').write(str(os.getpid()))")
    text = "subprocess.run([sys.executable, '-S', 'fit.py']); return {'pid': int(open('fit.out').read())}"
    simulator = bench.python(f"import subprocess, sys\ndef simulate(): {text}")
    assert inputs(simulator.run(job(count=1))) == inputs(simulator.run(job(1, 1))) == {"fit.py"}


def test_only_the_size_and_hash_of_data_are_reported_with_the_versions(bench):
    bench.write("pilot.csv", "1.5")
    usage = bench.python(LATE).run(job()).usage
    assert vars(usage.files["pilot.csv"]) == {
        "size": 3,
        "sha256": hashlib.sha256(b"1.5").hexdigest(),
        "text": None,
        "of_profile": False,
    }
    assert next(iter(usage.versions.items())) == ("Python", platform.python_version())
    assert usage.versions["numpy"] == np.__version__


def test_an_edit_during_a_run_stops_it_and_another_copy_stops_a_host(bench):
    bench.write("pilot.csv", "1")
    simulator = bench.python(LATE)
    reads = simulator.run(job()).usage.files
    bench.write("pilot.csv", "2.0")
    with pytest.raises(InputError, match=r"pilot\.csv changed during the run"):
        simulator.run(job())
    with pytest.raises(MissingDependency, match=r"another pilot\.csv"):
        bench.python(LATE, reads=reads).run(job())


def test_a_new_file_that_matches_a_pattern_is_a_change(bench):
    bench.write("sites/a.csv", "1")
    text = "import os\nrows = [open(f'sites/{name}').read() for name in os.listdir('sites')]\nsimulate = lambda: True"
    reads = bench.python(text).run(job()).usage.files
    assert as_found(reads, bench.folder) == reads
    bench.write("sites/b.csv", "2")
    assert as_found(reads, bench.folder)["sites/*"] != reads["sites/*"]


def test_files_that_were_read_travel_to_a_host_without_the_folder(bench, tmp_path, monkeypatch):
    bench.write("pilot.csv", "2")
    monkeypatch.syspath_prepend(bench.write("../lib/labtools.py", "SCALE = 3").parent)
    text = "import labtools\ndef simulate(): return {'sd': labtools.SCALE * float(open('pilot.csv').read())}"
    reads = bench.python(text).run(job()).usage.files
    assert set(reads) == {"labtools.py", "pilot.csv"}
    recipe = ship(Recipe("trial.py:simulate", bench.folder, reads=reads, reads_known=True))
    assert b"pathlib" not in pickle.dumps(recipe)
    identity = identify(Recipe("trial.py:simulate", bench.folder))
    for folder in (bench.folder, tmp_path / "lib"):
        shutil.rmtree(folder)
    del sys.modules["labtools"]
    bench.stack.callback(sys.modules.pop, "labtools")
    batch = bench.open(recipe).run(job())
    assert (batch.values["sd"][0], batch.usage.files) == (6, reads)
    assert identify(recipe) == identity


def test_a_file_that_is_first_missed_on_another_host_is_sent_after(bench):
    bench.write("pilot.csv", "2")
    bench.write("trial.py", LATE)
    recipe = ship(Recipe("trial.py:simulate", bench.folder))
    with pytest.raises(MissingDependency) as raised:
        bench.open(recipe).run(job())
    more = ship_missing(recipe, raised.value.missing)
    assert bench.open(more).run(job()).values["sd"][0] == 2
    assert ship_missing(more, "pilot.csv") is ship_missing(recipe, "absent.csv") is None
    assert ship_missing(recipe, np.__file__) is None
