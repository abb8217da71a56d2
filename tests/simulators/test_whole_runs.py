"""Each kind of simulator through the command line. Most are the code in the how-to pages."""

import json
import re
import sys
from pathlib import Path

import psutil
import pytest
from scipy import stats

from tests.simulators.bench import needs_r

HOW_TO = Path(__file__).parents[2] / "docs" / "how-to"
R_PROGRAM = ["Rscript", "program.R", "{input}", "{output}"]


@pytest.fixture
def folder(tmp_path):
    """A folder with every file that the pages show."""
    folder = tmp_path / "mon étude"
    folder.mkdir()
    for page in ("python-simulators.md", "r.md", "other-programs.md"):
        text = (HOW_TO / page).read_text(encoding="utf-8")
        for name, code in re.findall(r"```\w+\n# (\S+\.\w+)\n(.*?)```", text, re.DOTALL):
            (folder / name).write_text(code, encoding="utf-8")
    return folder


def study(folder, name, simulator, settings="budget = 12"):
    """A study that spends its budget on the power at one design."""
    given = f'"{simulator}"' if isinstance(simulator, str) else f"{{ command = {json.dumps(simulator)} }}"
    path = folder / f"{name}.toml"
    path.write_text(
        f"""
        name = "{name}"
        simulator = {given}
        seed = 1
        on_failure = "drop"
        {settings}
        design = {{ n = 64 }}
        scenarios.alternative.effect = 0.5
        outcomes.reject = "p < 0.025"
        estimate.power = {{ of = "alternative.reject", half_width = 0.001 }}
        """,
        encoding="utf-8",
    )
    return path


def evaluate(cli, path, workers=1):
    cli("run", path, "--workers", workers)
    (evaluation,) = cli("evaluations", path, "--format", "json").json
    return evaluation


@pytest.mark.parametrize("file", ["trial.py", "vectorised.py"])
def test_the_python_simulators_in_the_manual_have_the_exact_power(cli, folder, file):
    power = evaluate(cli, study(folder, "z", f"{file}:simulate", "budget = 1000"))["outcomes"]["reject"]
    assert power["mean"] == pytest.approx(stats.norm.cdf(0.5 * 32**0.5 - 1.96), abs=3 * power["se"])


@needs_r
def test_the_r_study_in_the_manual_is_checked_solved_and_guarded_against_edits(cli, folder):
    path = folder / "study.toml"
    assert cli("check", path, "--format", "json").json["scenarios"][0]["failed"] == 0
    (found,) = cli("run", path, "--budget", 2500, "--workers", 2, "--format", "json").json["designs"]
    assert 64 <= found["design"]["n"] <= 74  # 64 is the exact answer

    with (folder / "trial.R").open("a") as file:
        file.write("# an edit\n")
    assert re.search(r"trial\.R.*--same-simulator.*--fresh", cli("run", path, code=2).err, re.DOTALL)
    assert cli("run", path, "--same-simulator", "--format", "json").json["designs"] == [found]


@needs_r
def test_a_command_on_two_workers_gives_what_the_r_function_gives_on_one(cli, folder):
    path = study(folder, "command", R_PROGRAM)
    command, function = evaluate(cli, path, 2), evaluate(cli, study(folder, "function", "trial.R:simulate"))
    assert command["replicates"] == function["replicates"] == 12
    assert command["outcomes"]["p"] == pytest.approx(function["outcomes"]["p"], rel=1e-12)
    assert cli("replay", "command", "--replicate", 7, "--format", "json").json["same_as_stored"]

    (folder / "program.R").write_text("")
    assert "program.R" in cli("run", path, code=2).err


@needs_r
def test_replay_reruns_a_failed_r_replicate_and_shows_what_it_prints(cli, folder):
    (folder / "trial.R").write_text("""
        simulate <- function(n, effect) {
          p <- runif(1)
          cat("drew", p)
          if (p > 0.8) stop("no fit")
          list(p = p^(1 + effect * n))
        }
    """)
    assert 0 < evaluate(cli, study(folder, "fragile", "trial.R:simulate"))["failed"] < 12
    replayed = cli("replay", "fragile", "--format", "json")
    assert replayed.json["failure"] == "Error: no fit" and re.search(r"drew 0\.[89]", replayed.err)


def test_a_command_that_hangs_on_one_replicate_is_killed_and_fails_only_that_one(cli, folder):
    (folder / "hangs.py").write_text(
        "import csv, os, sys, time\n"
        "rows = [row['replicate'] for row in csv.DictReader(open(sys.argv[1]))]\n"
        "if '3' in rows:\n"
        "    print(os.getpid(), file=open('hung', 'a'), flush=True)\n"
        "    time.sleep(600)\n"
        "open(sys.argv[2], 'w').write('replicate,p\\n' + ''.join(f'{row},0.01\\n' for row in rows))\n"
    )
    command = [sys.executable, "-S", "hangs.py", "{input}", "{output}"]
    evaluation = evaluate(cli, study(folder, "hangs", command, "budget = 5\ntimeout = 1"))
    assert (evaluation["replicates"], evaluation["failed"]) == (5, 1)
    hung = {int(line) for line in (folder / "hung").read_text().split()}
    running = {p.pid for p in psutil.process_iter(["status"]) if p.info["status"] != psutil.STATUS_ZOMBIE}
    assert hung and not hung & running
