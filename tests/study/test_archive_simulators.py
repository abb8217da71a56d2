"""Archives of studies whose simulator is in R, is a command, or is a function from a script."""

import json
import os
import shutil
import sys
from pathlib import Path

import pytest

import simsize
from tests import small_study
from tests.simulators.bench import needs_r
from tests.study.test_archive import members

pytestmark = pytest.mark.usefixtures("undrawn")

IN_R = "simulate <- function(n, effect) c(p = pnorm(-MASS::mvrnorm(1, effect * sqrt(n / 2), 1)[[1]]))\n"
PROGRAM = """\
import csv, math, random, sys

with open(sys.argv[2], "w") as output:
    print("replicate,p", file=output)
    for row in csv.DictReader(open(sys.argv[1])):
        z = random.Random(int(row["seed"])).gauss(float(row["effect"]) * math.sqrt(int(row["n"]) / 2), 1)
        print(row["replicate"], 0.5 * math.erfc(z / math.sqrt(2)), sep=",", file=output)
"""
KEYS = 'method = "probit"\n' + small_study.STUDY.replace("2000", "200")


def moved(home, simulator, name, code):
    """Run a study, archive it, delete it, and verify in the unpacked copy. Returns the archive's members."""
    file = small_study.write(home, study=KEYS.replace('"trial.py:simulate"', simulator))
    (home / name).write_bytes(code.encode())
    with simsize.load_study(file, home / "s.db") as study:
        designs = study.run(workers=1).designs
        study.archive("z.zip", what_if=False)
    shutil.rmtree(home)
    there = simsize.unpack("z.zip", "there")
    with simsize.load_study(there.file, there.database) as study:
        assert study.results().designs == designs
        assert study.verify({"n": 140}, 20, workers=1).designs[0].replicates == 20
    found = members("z.zip")
    assert [name for name, content in found.items() if home.name.encode() in content] == []
    return found


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path / "anns-folder"


@needs_r
def test_an_r_study_goes_on_elsewhere_and_names_its_packages(home):
    (host,) = json.loads(moved(home, '"trial.R:simulate"', "trial.R", IN_R)["versions.json"])["hosts"]
    assert (host["host"], list(host["versions"])) == ("host-1", ["R", "MASS"])


def test_a_command_goes_on_elsewhere(home, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    command = json.dumps([Path(sys.executable).name, "-S", "program.py", "{input}", "{output}"])
    assert moved(home, f"{{ command = {command} }}", "program.py", PROGRAM)["program.py"] == PROGRAM.encode()


def test_an_absolute_path_stays_as_written_and_the_advice_about_it_works(home, cli):
    Path("pilot.csv").write_text("0.4")
    line = f"open('{Path('pilot.csv').absolute().as_posix()}').read()\n"
    with simsize.load_study(
        small_study.write(home, line + small_study.SIMULATOR, KEYS), home / "s.db"
    ) as study:
        study.run(workers=1)
        with pytest.warns(simsize.SimsizeWarning, match=r"trial\.py, line 1 .*--same-simulator"):
            study.archive("z.zip", with_data=True, what_if=False)
    shutil.rmtree(home)
    Path("pilot.csv").unlink()
    there = simsize.unpack("z.zip", "there")
    code, (data,) = Path(there.file).with_name("trial.py"), Path("there").rglob("pilot.csv")
    small_study.edit(code, line, f"open({os.path.relpath(data, code.parent)!r}).read()\n")
    cli("run", there.file, "--same-simulator", "--workers", 1, "--db", there.database)
    cli("verify", "z", "--design", "n=140", "--replicates", 20, "--workers", 1, "--db", there.database)


def test_a_study_without_a_simulator_is_archived_with_its_imported_results(home):
    file = small_study.write(home, study=small_study.STUDY.replace('simulator = "trial.py:simulate"', ""))
    rows = "".join(f"{n},5000,{round(5000 * small_study.power(n))}\n" for n in range(40, 300, 20))
    Path("counts.csv").write_text(f"n,replicates,reject\n{rows}")
    with simsize.load_study(file, "s.db") as study:
        study.import_results("counts.csv")
        designs = study.revise(power=0.8).designs
        study.archive("z.zip", what_if=False)
    assert small_study.smallest(0.8) <= designs[0].design.n <= 1.1 * small_study.smallest(0.8)
    there = simsize.unpack("z.zip", "there")
    with simsize.load_study(there.file, there.database) as study:
        assert study.results().designs == designs
    assert "simsize verify" not in Path("there/README.md").read_text()


def test_a_scripts_function_is_archived_without_its_data_and_can_be_given_again(home):
    script = {"__name__": "__main__", "PILOT": [("PATIENT-9", 0.0)]}
    exec("def simulate(n, effect, rng):\n    return {'z': rng.normal(effect * n**0.5 + PILOT[0][1])}", script)
    keys = {"design": {"n": {"min": 10, "max": 400}}, "scenarios": {"alternative": {"effect": 0.3}}}
    keys |= {"outcomes": {"reject": "z > 1.96"}, "minimize": {"size": "n"}, "method": "probit"}
    keys |= {"constraints": {"power": "alternative.reject >= 0.9"}}
    with simsize.create_study(name="z", simulator=script["simulate"], db="s.db", **keys) as study:
        designs = study.run(200, workers=1).designs
        with pytest.warns(simsize.SimsizeWarning, match="Send the script too"):
            study.archive("z.zip", what_if=False)
    assert [name for name, content in members("z.zip").items() if b"PATIENT" in content] == []
    there = simsize.unpack("z.zip", "there")
    with simsize.load_study("z", there.database, simulator=script["simulate"]) as study:
        assert study.results().designs == designs
        assert study.verify({"n": 140}, 20, workers=1).designs[0].replicates == 20
