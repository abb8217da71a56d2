"""These run a real R."""

import numpy as np
import psutil
import pytest

from simsize.errors import InputError, SimulatorError
from simsize.simulators.base import Crash, Signature
from simsize.simulators.streams import seed_of
from tests.simulators.bench import job, needs_r

pytestmark = needs_r


def test_inputs_arrive_exactly_and_as_data(bench):
    simulator = bench.r("""
        simulate <- function(n, effect.size, test, rates, blind, größe, extra = 2, optional) c(
          big = n * n, effect = effect.size, text = nchar(test), rates = sum(rates), blind = isTRUE(blind),
          größe = größe, extra = extra, optional = missing(optional)
        )
    """)
    text = "é\"); quit(); c('\\\n"
    scenario = {"effect.size": 0.1 + 0.2, "test": text, "rates": [1, 2.5], "blind": True, "größe": -1e-300}
    batch = simulator.run(job(count=1, design={"n": 100_000}, scenario=scenario | {"unused": 1}))
    assert {name: column[0] for name, column in batch.values.items()} == {
        "big": 1e10, "effect": 0.1 + 0.2, "text": len(text), "rates": 3.5, "blind": 1, "größe": -1e-300,
        "extra": 2, "optional": 1,
    }  # fmt: skip
    assert simulator.signature == Signature(("n", *scenario), ("n", *scenario, "extra", "optional"))


def test_one_process_serves_every_batch_and_set_seed_reproduces_a_replicate(bench):
    simulator = bench.r("""
        simulate <- function(seed = NULL) {
          if (!is.null(seed)) set.seed(seed)
          list(process = Sys.getpid(), x = rnorm(1))
        }
    """)
    first = simulator.run(job())
    again = simulator.run(job(count=1, scenario={"seed": seed_of(job().entropy, 3)}))
    assert again.values["process"][0] == first.values["process"][0]
    assert again.values["x"][0] == first.values["x"][3] != first.values["x"][2]
    simulator.close()
    assert not psutil.pid_exists(int(first.values["process"][0]))


MOODS = """
    fit <- function() stop("singular é")
    simulate <- function(mood) {
      if (mood == "error") fit()
      if (mood == "warning") warning("failed to converge")
      if (mood == "caught") return(try(fit()))
      if (mood == "bare") return(NA)
      list(p = if (mood == "na") NA else runif(1), q = 1, none = NULL)
    }
"""


def test_errors_warnings_and_na_are_captured_for_each_replicate(bench):
    simulator = bench.r(MOODS)
    error, warning, na, bare = (
        simulator.run(job(7, 2, {"mood": mood})) for mood in ("error", "warning", "na", "bare")
    )
    assert [(p.replicate, p.message) for p in error.failures] == [(r, "Error: singular é") for r in (7, 8)]
    assert simulator.run(job(design={"mood": "caught"})).failures[0].message == "Error: singular é"
    assert "fit() at trial.R:4" in error.failures[0].trace and "simsize" not in error.failures[0].trace
    assert [p.message for p in warning.warnings] == ["Warning: failed to converge"] * 2
    assert not warning.failed(["p"]).any()
    assert na.failed(["p"]).all() and not na.failed(["q"]).any() and np.isnan(na.values["none"]).all()
    assert bare.failed(["q"]).all() and not bare.failures


def test_a_warning_fails_its_replicate_on_request(bench):
    batch = bench.r(MOODS, on_warning="fail").run(job(design={"mood": "warning"}))
    assert [p.message for p in batch.failures] == ["Warning: failed to converge"] * 5


def test_printing_and_tidying_up_cannot_disturb_the_protocol(bench, capfd):
    batch = bench.r("""
        rm(list = ls(all.names = TRUE))
        cat("loading")
        c <- cat <- writeBin <- function(...) stop("masked")
        options(OutDec = ",", digits = 2)
        simulate <- function(n) {
          base::cat(strrep("returned\\n", 20000), "\\xff")
          message("note")
          system("echo from a child")
          closeAllConnections()
          sink(tempfile())
          setwd(tempdir())
          list(x = n / 3, u = runif(1))
        }
    """).run(job(count=3))
    assert batch.values["x"].tolist() == [10 / 3] * 3
    assert capfd.readouterr() == ("", "")


def test_what_is_printed_can_be_echoed(bench, capfd):
    bench.r("simulate <- function() { print('hello'); c(p = 1) }", echo=True).run(job(count=1))
    assert capfd.readouterr() == ("", '[1] "hello"\n')


def test_malformed_results_are_refused_and_the_process_lives_on(bench):
    simulator = bench.r("simulate <- function(code) eval(parse(text = code))")
    with pytest.raises(InputError, match="a value without a name"):
        simulator.run(job(design={"code": "list(0.5)"}))
    assert simulator.run(job(design={"code": "data.frame(p = TRUE)"})).values["p"].tolist() == [1] * 5
    assert simulator.run(job(count=1000, design={"code": "c(p = 1)"}, seconds=0)).count == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("library(notInstalled)", "needs the R package 'notInstalled'"),
        ("simulate <- function(n) {\n n +* 2 }", "trial.R:2"),
        ("simulat <- function(n) 1", "no function 'simulate'. Did you mean 'simulat'"),
        ("stop('no data')", "Loading trial.R failed: no data"),
        ("quit(status = 3)", r"not call quit\(\)"),
    ],
)
def test_a_script_that_cannot_load_says_why(bench, text, message):
    with pytest.raises(InputError, match=message):
        bench.r(text)


def test_a_missing_rscript_is_named(bench, monkeypatch):
    monkeypatch.setenv("PATH", str(bench.folder))
    for variable in ("R_HOME", "PROGRAMFILES", "LOCALAPPDATA", "USERPROFILE"):
        monkeypatch.delenv(variable, raising=False)
    with pytest.raises(InputError, match="Rscript is not on the PATH"):
        bench.r("")
    monkeypatch.setenv("SIMSIZE_RSCRIPT", "nowhere")
    with pytest.raises(InputError, match="SIMSIZE_RSCRIPT is 'nowhere'"):
        bench.r("")


def test_r_starts_again_after_it_dies(bench):
    simulator = bench.r("simulate <- function(n) if (n > 10) { cat('bye'); quit(status = 4) } else c(p = 1)")
    with pytest.raises(Crash, match="status 4") as crash:
        simulator.run(job(design={"n": 11}))
    assert crash.value.trace == "It printed:\nbye" and not crash.value.lost
    assert simulator.run(job()).count == 5


def test_an_error_in_a_vectorised_call_is_no_evidence(bench):
    with pytest.raises(SimulatorError, match="boom"):
        bench.r("simulate <- function(replicates) stop('boom')", block=5).run(job())


def test_partial_matching_of_argument_names_is_refused(bench):
    with pytest.raises(InputError, match="'n' to the simulator's argument 'nsim'"):
        bench.r("simulate <- function(nsim = 1, ...) c(p = nsim, ...)").run(job())


def test_a_script_from_windows_loads_with_what_it_sources(bench):
    bench.write("R/aide é.R", "helper <- function() 4")
    text = 'source(file.path("R", "aide é.R"))\r\nsimulate <- function() c(p = helper())'
    (bench.folder / "essai é.R").write_text(text, encoding="utf-8-sig", newline="")
    assert bench.load("essai é.R:simulate").run(job()).values["p"][0] == 4
