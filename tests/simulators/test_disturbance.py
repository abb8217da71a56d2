"""Nothing outside a replicate changes its result: no other worker, edit, locale or killed program."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from importlib.util import find_spec

import pytest

from simsize.engine.sandbox import Sandbox
from simsize.engine.slots import granted_by_slurm
from simsize.errors import InputError
from simsize.simulators.base import Crash, Recipe
from simsize.simulators.fingerprint.identity import identify
from simsize.simulators.fingerprint.reads import as_found
from tests.engine.rig import until
from tests.simulators.bench import job, needs_r

posix = pytest.mark.skipif(sys.platform == "win32", reason="It needs signals or locales")

# Each writes its design to one file, and returns what it finds there a moment later.
SCRATCH = {
    "trial.py": """
        import pathlib, time
        def simulate(n):
            pathlib.Path("data.txt").write_text(str(n))
            time.sleep(0.02)
            return {"seen": float(pathlib.Path("data.txt").read_text())}
        """,
    "trial.R": """
        simulate <- function(n) {
          writeLines(as.character(n), "data.txt")
          Sys.sleep(0.02)
          c(seen = as.numeric(readLines("data.txt")))
        }
        """,
    "program.py": """
        import csv, pathlib, sys, time
        rows = list(csv.DictReader(open(sys.argv[1])))
        pathlib.Path("data.txt").write_text(rows[0]["n"])
        time.sleep(0.1)
        seen = pathlib.Path("data.txt").read_text()
        pathlib.Path(sys.argv[2]).write_text("replicate,seen\\n" + "".join(f"{r['replicate']},{seen}\\n" for r in rows))
        """,
}
COMMAND = {"command": [sys.executable, "-S", "program.py", "{input}", "{output}"]}


def sandbox_of(bench, reference, **settings):
    recipe = Recipe(reference, bench.folder, **settings)
    sandbox = bench.stack.enter_context(closing(Sandbox(recipe, identify(recipe).fingerprint)))
    sandbox.start()
    return sandbox


@pytest.mark.parametrize("name", ["trial.py", pytest.param("trial.R", marks=needs_r), "program.py"])
def test_workers_that_write_one_scratch_file_each_read_their_own(bench, name):
    bench.write(name, SCRATCH[name])
    sandboxes = [sandbox_of(bench, COMMAND if name == "program.py" else f"{name}:simulate") for _ in range(2)]

    def work(n):
        return [sandboxes[n].run(job(start, design={"n": n}), None) for start in (0, 5, 10)]

    with ThreadPoolExecutor(2) as threads:
        for n, batches in enumerate(threads.map(work, range(2))):
            assert [batch.values["seen"].tolist() for batch in batches] == [[n] * 5] * 3
            assert batches[-1].usage.shared == ("data.txt",)


@pytest.mark.parametrize(
    "path", ["FOLDER.name + '/data.txt'", "f'data{os.getpid()}.txt'", "f'{uuid.uuid4().hex}.txt'"]
)
def test_logs_and_files_with_names_of_their_own_make_no_worker_wait(bench, path):
    simulator = bench.python(
        f"""
        import os, pathlib, tempfile, uuid
        FOLDER = tempfile.TemporaryDirectory()
        def simulate():
            file = pathlib.Path({path})
            file.write_text("1")
            with open("calls.txt", "a") as log:
                log.write("called")
            return {{"seen": float(file.read_text())}}
        """
    )
    bench.stack.callback(sys.modules["trial"].FOLDER.cleanup)
    simulator.run(job())
    usage = simulator.run(job(5, in_company=True)).usage
    assert (usage.touches_files, usage.takes_turns, usage.shared) == (True, False, ())


# In its third call it waits for the test, reads the file, and waits again.
PAUSING = """
    import os, time
    calls = 0
    def pause(name):
        if calls == 3 and not os.path.exists(f"{name}.passed"):
            os.mkdir(name)
            while not os.path.exists(f"{name}.passed"):
                time.sleep(0.01)
    def simulate():
        global calls
        calls += 1
        pause("before")
        sd = float(open("pilot.csv").read())
        pause("after")
        return {"sd": sd}
    """


def run_with_edits(bench, before, after):
    bench.write("pilot.csv", "1")
    bench.write("trial.py", PAUSING)
    sandbox = sandbox_of(bench, "trial.py:simulate")
    sandbox.run(job(count=1), None)
    with ThreadPoolExecutor(1) as threads:
        running = threads.submit(sandbox.run, job(1), None)
        for pause, text in (("before", before), ("after", after)):
            until((bench.folder / pause).exists)
            bench.write("pilot.csv", text)
            (bench.folder / f"{pause}.passed").mkdir()
        return running.result()


def test_a_file_that_is_saved_during_a_batch_stops_the_run(bench):
    with pytest.raises(InputError, match=r"pilot\.csv changed during the run"):
        run_with_edits(bench, "2", "2")


def test_a_batch_during_which_a_file_was_briefly_wrong_is_done_again(bench):
    batch = run_with_edits(bench, "2", "1")
    assert batch.values["sd"].tolist() == [1] * 5 and batch.usage.files["pilot.csv"].sha256


def test_a_table_in_a_hidden_folder_counts_and_a_librarys_settings_do_not(bench):
    bench.write("../.local/pins/effect.txt", "1")
    bench.write("../.local/fonts.json", "1")
    text = (
        "simulate = lambda: open('../.local/pins/effect.txt').read() == open('../.local/fonts.json').read()"
    )
    assert set(bench.python(text).run(job()).usage.files) == {"../.local/pins/effect.txt"}


@pytest.mark.parametrize("search", ["glob.glob('data/*.csv')", "pathlib.Path('data').iterdir()"])
def test_a_new_data_cut_is_a_change_though_only_the_latest_is_read(bench, search):
    for name in ("2025.csv", "2026.csv"):
        bench.write(f"data/{name}", "1")
    simulator = bench.python(f"import glob, pathlib\nsimulate = lambda: open(max({search})).read() == '1'")
    reads = simulator.run(job()).usage.files
    (bench.folder / "data/2025.csv").unlink()  # as in an archive
    bench.write("data/1-notes.md", "")
    assert as_found(reads, bench.folder) == reads
    os.utime(bench.write("data/2027.csv", "2"), (0, 0))  # one that has only just been saved may be scratch
    assert as_found(reads, bench.folder) != reads
    with pytest.raises(InputError, match=r"data/\*\.csv changed during the run"):
        simulator.run(job())


@posix
def test_a_file_is_named_from_the_study_even_through_a_link_or_from_far_below(bench, tmp_path):
    bench.write("a/b/c/d/pilot.csv", "1")
    bench.write("far.csv", "1")
    text = "simulate = lambda: open('pilot.csv').read() == open('../../../../far.csv').read()"
    bench.write("a/b/c/d/trial.py", text)
    (tmp_path / "link").symlink_to(bench.folder)
    batch = bench.open(Recipe("trial.py:simulate", tmp_path / "link/a/b/c/d")).run(job())
    assert set(batch.usage.files) == {"pilot.csv", "../../../../far.csv"}


@posix
@pytest.mark.parametrize(
    "call",
    ["subprocess.run(KILLED, check=True)", "float(subprocess.run(KILLED, capture_output=True).stdout)"],
)
def test_a_program_that_is_killed_from_outside_fails_no_trial(bench, call):
    simulator = bench.python(
        f"import subprocess\nKILLED = ['sh', '-c', 'kill -9 $$']\ndef simulate(): {call}"
    )
    with pytest.raises(Crash) as crash:
        simulator.run(job())
    assert crash.value.lost


@posix
@needs_r
@pytest.mark.parametrize("call", ["system('kill -9 $$')", "system('exit 137', intern = TRUE, input = '')"])
def test_nor_does_one_that_r_started(bench, call):
    with pytest.raises(Crash) as crash:
        bench.r(f"simulate <- function() {{ {call}; stop('no output') }}").run(job())
    assert crash.value.lost


@posix
def test_a_program_that_the_simulator_itself_gives_up_on_fails_the_trial(bench):
    simulator = bench.python(
        "import subprocess\ndef simulate(): subprocess.run(['sleep', '60'], timeout=0.01)"
    )
    assert "TimeoutExpired" in simulator.run(job(count=1)).failures[0].message


@posix
@needs_r
@pytest.mark.parametrize("locale", ["C", "C.UTF-8"])
def test_a_command_sorts_alike_in_every_locale(bench, monkeypatch, locale):
    monkeypatch.setenv("LC_ALL", locale)
    bench.write(
        "program.R",
        """
        files <- commandArgs(trailingOnly = TRUE)
        write.csv(cbind(read.csv(files[1]), first = sort(c("Treated", "control"))[1] == "control"), files[2])
        """,
    )
    with closing(bench.load({"command": ["Rscript", "program.R", "{input}", "{output}"]})) as simulator:
        assert simulator.run(job(count=1)).values["first"].tolist() == [1]
    assert os.environ["LC_ALL"] == locale


@pytest.mark.parametrize("name", ["my-trial.py", "trial.v2.py"])
def test_a_pool_of_spawned_processes_finds_the_simulators_functions(bench, name):
    bench.write(
        name,
        """
        import multiprocessing
        def double(n): return 2 * n
        def simulate(n):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                return {"twice": pool.apply_async(double, [n]).get(60)}
        """,
    )
    assert sandbox_of(bench, f"{name}:simulate").run(job(count=1), None).values["twice"].tolist() == [20]


def test_numba_draws_depend_on_the_replicate_and_not_on_a_seed_at_import(bench, monkeypatch):
    if find_spec("numba") is None and os.environ.get("CI") != "true":
        pytest.skip("Numba is not installed")
    bench.write(
        "trial.py",
        """
        import numba, numpy as np
        seed, noise = numba.njit(lambda s: np.random.seed(s)), numba.njit(lambda: np.random.random())
        seed(42)
        def simulate(): return {"z": noise(), "plain": np.random.random()}
        """,
    )
    monkeypatch.setenv("NUMBA_OPT", "0")
    sandbox = sandbox_of(bench, "trial.py:simulate", load_shift=1)  # which must not hide `seed` from Numba
    first, later = sandbox.run(job(0, 6), None).values, sandbox.run(job(3, 3), None).values
    assert later["z"].tolist() == first["z"][3:].tolist()
    assert len({*first["z"], *first["plain"]}) == 12


@pytest.mark.parametrize(
    ("tasks", "node", "cores"), [("", 0, 8), ("2", 0, 4), ("4(x2),1", 1, 2), ("4(x2),1", 2, 8)]
)
def test_the_tasks_of_srun_share_their_nodes_processors(monkeypatch, tasks, node, cores):
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "8")
    monkeypatch.setenv("SLURM_NODEID", str(node))
    monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", tasks)
    assert granted_by_slurm() == cores


def test_the_seeds_of_scipys_own_examples_are_not_the_simulators(bench):
    bench.write("trial.py", "from scipy import stats\ndef simulate(): return True")
    assert not sandbox_of(bench, "trial.py:simulate").start().seeded_at_load
    text = "from scipy import stats\nX = stats.norm.rvs(random_state=1)\ndef simulate(): return True"
    assert bench.python(text).signature.seeded_at_load
