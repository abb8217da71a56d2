"""What an R simulator takes from its host: files, packages, memory, language and collation."""

import os
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from simsize.engine.probe import collation_warning
from simsize.engine.sandbox import Crew
from simsize.question.document import question_of
from simsize.simulators.base import HostFault, MissingDependency, Recipe
from simsize.simulators.fingerprint.identity import identify
from simsize.simulators.fingerprint.sources import Sources
from simsize.simulators.r.runner import RFunction, find_rscript
from tests.simulators.bench import Bench, job, needs_r

EVALUATE = "simulate <- function(code) eval(parse(text = code))"


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    """Runs R code on a host whose environment and profile both ask for German."""
    with ExitStack() as stack, pytest.MonkeyPatch.context() as patch:
        patch.setenv("LANGUAGE", "de")
        bench = Bench(tmp_path_factory.mktemp("hosts"), stack)
        bench.write(".Rprofile", "Sys.setenv(LANGUAGE = 'de')\ntry(log('a'), silent = TRUE)\n")
        simulator = bench.r(f"require(notThere)\n{EVALUATE}", expects=("p",))
        yield lambda code: simulator.run(job(0, 1, {"code": code}))


@needs_r
@pytest.mark.parametrize(
    ("code", "message", "missing"),
    [
        ("notInstalled::fit()", r'install.packages\("notInstalled"\)', None),
        ("tryCatch(library(notInstalled), error = function(e) NULL)", "package 'notInstalled'", None),
        ("tryCatch(notInstalled::fit(), error = function(e) list(p = NA))", "package 'notInstalled'", None),
        ("fit()", "package 'notThere'", None),
        ("system('no-such-program', intern = TRUE)", "program or package that is missing", None),
        ("read.csv('data/pilot.csv')", "cannot open 'data/pilot.csv'", "data/pilot.csv"),
        ("suppressWarnings(readRDS('pilot.rds'))", "cannot open 'pilot.rds'", "pilot.rds"),
        ("tryCatch(load('pilot.RData'), error = function(e) NA)", "cannot open 'pilot.RData'", "pilot.RData"),
        ("cat(1, file = 'logs/fit.txt')", "cannot open 'logs/fit.txt'", "logs/fit.txt"),
    ],
)
def test_a_missing_package_program_or_file_is_the_hosts_fault(running, code, message, missing):
    with pytest.raises(MissingDependency, match=message) as fault:
        running(code)
    assert fault.value.missing == missing


@needs_r
def test_a_lack_of_memory_is_the_hosts_fault_in_any_language(running):
    with pytest.raises(HostFault, match="ran out of memory"):
        running("numeric(2^50)")


@needs_r
@pytest.mark.skipif(not Path("/dev/full").exists(), reason="Only Linux has a device that is always full")
@pytest.mark.parametrize("count", [1, 10**5])
def test_a_full_disk_is_the_hosts_fault_even_where_r_only_warns(running, count):
    with pytest.raises(HostFault, match="may be full"):
        running(f"writeLines(rep('a', {count}), '/dev/full'); c(p = 1)")


@needs_r
@pytest.mark.parametrize(
    "code",
    [
        "solve(matrix(0, 2, 2))",
        "read.csv(tempfile())",
        "if (requireNamespace('notInstalled', quietly = TRUE)) 1 else stop('no convergence')",
    ],
)
def test_other_errors_fail_the_replicate(running, code):
    assert len(running(code).failures) == 1


@needs_r
def test_a_fallback_for_what_is_missing_is_no_fault(running):
    batch = running("tryCatch(readRDS('cache.rds') + notInstalled::fit(), error = function(e) c(p = 1))")
    assert batch.values["p"].tolist() == [1]


@needs_r
def test_the_files_and_packages_that_r_uses_are_reported(bench):
    for name in ("R/a.R", "R/b.R", "profile helper.R", "late é.csv", "named.dat", "log.txt"):
        bench.write(name, "x\n1\n" if name.endswith("csv") else "1\n")
    bench.write(".Rprofile", "source('profile helper.R')\nfrom_profile <- 3\n")
    bench.write(
        "trial.R",
        """
        library(MASS)
        for (file in list.files("R", "\\\\.R$", full.names = TRUE)) source(file)
        simulate <- function() {
          saveRDS(1, "own.rds")
          saveRDS(1, temporary <- tempfile())
          log <- file("log.txt")
          writeLines("a longer line", log)
          close(log)
          normalizePath("named.dat")
          child <- system2(file.path(R.home("bin"), "Rscript"), c("-e", shQuote("cat(from_profile)")), stdout = TRUE)
          c(p = read.csv("late é.csv")$x + readRDS(temporary) + from_profile + as.numeric(child))
        }
        """,
    )
    recipe = Recipe("trial.R:simulate", bench.folder)
    runner = RFunction(recipe, Sources(bench.folder), bench.stack)
    loading = runner.activity()
    assert runner.run(job(count=1)).values["p"].tolist() == [8]
    activity = runner.activity()
    assert set(loading.of_profile) >= {".Rprofile", "profile helper.R"} and "R/a.R" not in loading.of_profile
    at_load = {name for name in loading.read if not name.startswith("/etc/")}
    assert at_load == {".Rprofile", "profile helper.R", "R/a.R", "R/b.R"}
    assert set(activity.read) == {"late é.csv", "named.dat"}
    assert set(activity.written) == {"own.rds", "log.txt"}
    assert set(loading.searched) == {"R/*.R"}
    assert list(activity.versions) == ["R", "MASS"] and activity.versions["R"][0].isdigit()
    assert not runner.signature.drew_at_load


@needs_r
@pytest.mark.parametrize(
    ("top", "drew"),
    [('set.seed(123); RNGkind("L\'Ecuyer-CMRG")', False), ("d <- rnorm(312); set.seed(1)", True)],
)
def test_draws_at_load_time_are_told_from_setting_the_generator(bench, top, drew):
    assert bench.r(f"{top}\n{EVALUATE}").signature.drew_at_load is drew


@needs_r
@pytest.mark.parametrize(("settings", "position"), [({}, 1), ({"collation": None}, 2)])
def test_the_studys_collation_holds_in_any_locale_unless_it_has_none(bench, monkeypatch, settings, position):
    monkeypatch.setenv("LC_ALL", "C")
    text = "simulate <- function() c(control = as.integer(factor(c('control', 'Treated')))[1])"
    assert bench.r(text, **settings).run(job()).values["control"][0] == position


def test_the_newest_r_is_found_where_windows_installs_it_without_admin_rights(bench, monkeypatch):
    name = "Rscript.exe" if os.name == "nt" else "Rscript"
    for folder in ("all/R/R-4.2.2", "own/Programs/R/R-4.9.0", "own/Programs/R/R-4.10.1"):
        bench.write(f"{folder}/bin/{name}", "").chmod(0o755)
    monkeypatch.setenv("PATH", str(bench.folder))
    monkeypatch.setenv("PROGRAMFILES", str(bench.folder / "all"))
    monkeypatch.setenv("LOCALAPPDATA", str(bench.folder / "own"))
    monkeypatch.delenv("R_HOME", raising=False)
    assert Path(find_rscript()).parents[1].name == "R-4.10.1"


@needs_r
@pytest.mark.parametrize(("arms", "warns"), [("'control', 'Treated'", True), ("'control', 'treated'", False)])
def test_check_says_when_the_users_own_collation_gives_another_result(bench, monkeypatch, arms, warns):
    monkeypatch.setenv("LC_ALL", "C")
    bench.write(
        "trial.R", f"simulate <- function(n) rnorm(1, 3) * diff(as.integer(factor(c({arms})))) > 1.96"
    )
    question = question_of(
        {
            "design": {"n": {"min": 10, "max": 20}},
            "scenarios": {"alt": {}},
            "minimize": {"size": "n"},
            "constraints": {"power": "alt.reject >= 0.8"},
        }
    )
    recipe = Recipe("trial.R:simulate", bench.folder)
    with closing(Crew(recipe, identify(recipe).fingerprint)) as crew:
        warning = collation_warning(crew, question)
    assert ("'reject' comes out differently" in (warning or "")) is warns
