needs_program <- function() {
  if (!identical(Sys.getenv("CI"), "true")) testthat::skip_if_not(has_simsize(), "The program is not installed")
}

# Work in a new folder until the calling test ends.
in_new_folder <- function(test = parent.frame()) {
  needs_program()
  folder <- tempfile("a study ")
  dir.create(folder)
  do.call(on.exit, list(call("setwd", setwd(folder)), add = TRUE), envir = test)
}

z_trial <- function(n, delta = 0.4) list(p = stats::pnorm(stats::rnorm(1, delta * sqrt(n / 2)), lower.tail = FALSE))
environment(z_trial) <- globalenv() # the helpers' own environment passes for the package's namespace

z_power <- function(n, delta = 0.4) stats::pnorm(delta * sqrt(n / 2) - stats::qnorm(0.975))

z_study <- function(trial = z_trial, ...) {
  simsize(
    trial,
    design = list(n = 10:400), alpha = 0.025, power = 0.9, budget = 1000, seed = 1, name = "z", workers = 1, ...
  )
}

# Run a script in a new R process, and return what it printed.
in_new_session <- function(lines) {
  writeLines(c("library(simsize)", lines), "session.R")
  processx::run(rscript(), "session.R", env = session_environment())$stdout
}

rscript <- function() file.path(R.home("bin"), "Rscript")

session_environment <- function() {
  c("current", R_TESTS = "", R_LIBS = paste(.libPaths(), collapse = .Platform$path.sep))
}
