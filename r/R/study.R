#' Find the smallest designs that have the power you need
#'
#' `simsize()` searches for the smallest designs at which your simulated trial meets every constraint. It uses all
#' cores, stores every replicate, and states its confidence. `update()` changes the question, and simulates only if
#' the stored replicates do not apply to it.
#'
#' The function goes to the workers with the functions, packages and objects that it names. They are written to the
#' folder `simsize-files`, and the question to `NAME.simsize.json`. A changed function or object starts new evidence,
#' and the old is kept.
#'
#' The returned study is a value, which later calls do not change. A call that has been made before returns the same
#' answer, spends nothing and adds nothing to the history, so a document can be knitted again and again. If you
#' interrupt a call, the same call goes on from where it stopped.
#'
#' Errors have the class `simsize_error`, and also one of `simsize_input_error`, `simsize_guard_error`,
#' `simsize_simulator_error`, `simsize_host_error` and `simsize_store_error`. A reason to doubt an answer is a warning
#' of the class `simsize_caution`.
#'
#' @param trial A function that simulates and analyses one trial, and returns its p-value, its test, or a named list
#'   of numbers. It gets the design and the assumptions by name. Its default arguments are assumptions too.
#' @param design A named list of what you may choose. Each entry is a sequence such as `10:40` or `seq(4, 40, 2)`, the
#'   two ends of a range, or some choices. Ends that are both whole give whole numbers. Write two numeric choices
#'   as `I(c(2, 4))`.
#' @param assume A named list of assumptions, in place of the function's defaults.
#' @param alpha The level below which a p-value rejects. The outcome is called `reject`.
#' @param power The least share of trials that must reject.
#' @param minimise,maximise A formula such as `~ sites * per_site`, or a named list of them for a trade-off. By default
#'   each design parameter is minimised. In `update()`, they replace the objectives.
#' @param subject_to Further constraints, as a formula or a list of them: `~ sites <= 24`, or on a simulated mean,
#'   `~ alternative.duration <= 36`.
#' @param scenarios A named list of sets of assumptions that differ from `assume`, as in
#'   `list(null = list(delta = 0))`. The assumptions of `assume` itself are the scenario `alternative`.
#' @param outcomes A named list of formulas that are worked out for each trial, as in `list(reject = ~ z > 1.96)`.
#' @param describe A named list of formulas that are estimated at the chosen design and bound by nothing, as in
#'   `list(type_1 = ~ null.reject)`.
#' @param labels A named list or vector of words for parameters, assumptions, objectives and quantities.
#' @param budget The number of trials to simulate in all.
#' @param seed The study's seed. Your own random numbers are left alone.
#' @param name The study's name in the database. By default it is the function's.
#' @param db An SQLite file or a PostgreSQL URL. By default it is `SIMSIZE_DB`, or else `simsize.db`.
#' @param workers The number of processes that simulate. By default there is one for each core.
#' @param note Why the question changed, for the study's history.
#' @param ... For `simsize()`, other keys of a study file, such as `confidence` or `override`. For `update()`, the new
#'   threshold of a named constraint, or `confidence`.
#' @return A study, with methods for `print()`, `summary()`, `plot()` and `as.data.frame()`.
#' @seealso [choose_design()], [power_at()], [protocol()]
#' @examplesIf has_simsize()
#' \dontshow{old <- setwd(tempdir())}
#' trial <- function(n, delta = 0.5) t.test(rnorm(n), rnorm(n, delta))$p.value
#' s <- simsize(trial, design = list(n = 20:200), alpha = 0.05, power = 0.9, budget = 1000, seed = 1)
#' s
#' as.data.frame(update(s, power = 0.8, note = "The funder accepts 80%"))
#' \dontshow{setwd(old)}
#' @export
simsize <- function(trial, design, assume = NULL, alpha = NULL, power = NULL, minimise = NULL, maximise = NULL,
                    subject_to = NULL, scenarios = NULL, outcomes = NULL, describe = NULL, labels = NULL,
                    budget = NULL, seed = NULL, name = NULL, db = NULL, workers = NULL, note = NULL, ...) {
  called <- if (is.name(substitute(trial))) as.character(substitute(trial)) else "simulate_one_trial"
  if (!is_own_function(trial)) {
    refuse("trial should be a function of your own that simulates one trial, as in function(n) ....")
  }
  if (is.null(name)) name <- if (is.name(substitute(trial))) called else "trial"
  stem <- gsub("[^[:alnum:]._-]", "_", name)
  paths <- file.path("simsize-files", paste0(stem, c(".R", ".rds")))
  simulator <- packed_simulator(trial, called, paths[[2]])
  keys <- c(
    list(name = name, simulator = paste0(paths[[1]], ":", called), power = power, alpha = alpha),
    list(budget = budget, seed = seed, design = design_table(design), labels = as.list(labels), ...),
    list(scenarios = scenario_tables(assume, scenarios), describe = expressions(describe, "describe")),
    question_tables(c(names(design), names(formals(trial)), names(assume)), minimise, maximise, subject_to, outcomes)
  )
  files <- list(text_bytes(as_json(keys)), text_bytes(simulator$code), simulator$objects)
  names(files) <- file.path(getwd(), c(paste0(stem, ".simsize.json"), paths))
  study <- list(name = name, db = database_of(db), workers = workers)
  study$files <- Filter(length, files)
  write_files(study)
  words <- c("run", names(files)[[1]], option("--workers", workers), option("--note", note))
  answered(study, run_program(c("--step", step_label(unname(files)), words), study$db))
}

#' @rdname simsize
#' @param object A study.
#' @param drop The names of constraints or objectives to remove.
#' @param more A number of further trials to simulate, which sharpen the answer.
#' @export
update.simsize_study <- function(object, ..., power = NULL, alpha = NULL, assume = NULL, design = NULL,
                                 minimise = NULL, maximise = NULL, subject_to = NULL, outcomes = NULL, drop = NULL,
                                 more = NULL, note = NULL) {
  thresholds <- c(list(power = power, alpha = alpha), list(...))
  require_names(thresholds, "update()", "update(s, power = 0.8)")
  require_names(assume, "assume", "list(delta = 2.5)")
  asked <- object$question
  tables <- question_tables(unlist(asked), minimise, maximise, subject_to, outcomes)
  objectives <- c(names(tables$minimize), names(tables$maximize))
  if (length(objectives)) drop <- union(drop, setdiff(unlist(asked$objectives), objectives))
  edits <- c(
    named_options("--set", Filter(length, thresholds)),
    named_options("--scenario", in_scenarios(object, lapply(assume, scenario_value)), toml_text),
    named_options("--range", if (length(design)) design_table(design), toml_text),
    unlist(Map(named_options, c("--minimize", "--maximize", "--constraint", "--outcome"), tables), use.names = FALSE),
    option("--drop", drop)
  )
  if (length(edits)) {
    words <- c(edits, if (length(object$step)) option("--restore", object$data$revision), option("--note", note))
    object <- answered(object, run_on(object, "revise", words, step = step_label(object$step, edits)))
  }
  if (length(more)) {
    words <- c(option("--more", more), option("--workers", object$workers))
    object <- answered(object, run_on(object, "run", words, step = step_label(object$step, "more", more)))
  }
  object
}

#' Open a stored study, or run any command
#'
#' A study that was made in R opens in the terminal and the dashboard, and the other way round.
#'
#' @param name A study's name.
#' @param command One of the program's commands, such as `"history"`.
#' @param study A study, for a command that takes one.
#' @param ... The command's other arguments. A named one is an option: `dry_run = TRUE` is `--dry-run`.
#' @param browse Whether to open the dashboard in a browser.
#' @inheritParams simsize
#' @return `open_study()` returns a study with its present answer, and `list_studies()` a data frame.
#'   `simsize_command()` returns a data frame, whose attribute `data` has all of the command's JSON. `dashboard()`
#'   returns, invisibly, its `url` and its `process`. It ends with `process$kill()`, or with the R session.
#' @examplesIf has_simsize()
#' \dontshow{old <- setwd(tempdir())}
#' trial <- function(n, delta = 0.5) t.test(rnorm(n), rnorm(n, delta))$p.value
#' s <- simsize(trial, design = list(n = 20:200), alpha = 0.05, power = 0.9, budget = 1000, seed = 1)
#' list_studies()$study
#' simsize_command("history", open_study("trial"))
#' pages <- dashboard(browse = FALSE)
#' pages$process$kill()
#' \dontshow{setwd(old)}
#' @export
open_study <- function(name, db = NULL, workers = NULL) {
  study <- list(name = name, db = database_of(db), workers = workers)
  answered(study, run_program(c("results", "--", name), study$db))
}

#' @rdname open_study
#' @export
list_studies <- function(db = NULL) {
  data_frame_of(run_program("list", database_of(db))$rows)
}

#' @rdname open_study
#' @export
simsize_command <- function(command, study = NULL, ...) {
  given <- list(...)
  flags <- sprintf("--%s", chartr("_", "-", if (is.null(names(given))) character(length(given)) else names(given)))
  words <- unlist(Map(function(flag, value) {
    if (flag == "--") number_text(value) else if (is.logical(value)) flag[value] else option(flag, value)
  }, flags, given), use.names = FALSE)
  if (inherits(study, "simsize_study")) {
    result <- run_on(study, command, words)
  } else {
    result <- run_program(c(command, study, words))
  }
  if (is.list(result)) new_table(result) else invisible(result)
}

#' @rdname open_study
#' @export
dashboard <- function(db = NULL, browse = interactive()) {
  log <- tempfile() # a pipe that nobody reads would fill, and block the dashboard
  process <- start_program(c("dashboard", "--port", "0"), database_of(db), log)
  repeat {
    is_alive <- process$is_alive()
    lines <- readLines(log, warn = FALSE, encoding = "UTF-8")
    whole <- "http://[^ \"]*simsize_token=[[:alnum:]_-]+(?=[^[:alnum:]_-])"
    url <- regmatches(lines, regexpr(whole, lines, perl = TRUE))
    if (length(url) || !is_alive) break
    process$wait(100)
  }
  if (!length(url)) {
    lapply(events_in(lines), signal)
    abort("The dashboard ended before it had started.")
  }
  dashboards$running <- c(dashboards$running, process) # or R would collect it, and so end it
  if (browse) utils::browseURL(url[[1]]) else message("The dashboard is at ", url[[1]])
  invisible(list(url = url[[1]], process = process))
}

dashboards <- new.env()

# A file's full path, or a URL. A URL in SIMSIZE_DB stays there, so that a saved study does not hold its password.
database_of <- function(db) {
  address <- if (is.null(db)) Sys.getenv("SIMSIZE_DB") else db
  if (grepl("://", address, fixed = TRUE)) {
    return(db)
  }
  if (!nzchar(address)) address <- "simsize.db"
  file.path(normalizePath(dirname(address), mustWork = FALSE), basename(address))
}

answered <- function(study, result) {
  study[c("data", "rows", "view", "question")] <- result[c("data", "rows", "view", "question")]
  study$step <- result$data$tag$label
  warn_of_cautions(result)
  structure(study, class = "simsize_study")
}

# Run a command on the study as this value has it. With `step`, the program pins the answer that results.
run_on <- function(study, command, words = NULL, step = NULL) {
  require_study(study)
  if (command %in% c("run", "revise", "choose", "verify", "sensitivity", "sweep", "replay", "archive")) {
    write_files(study)
  }
  before <- c(option("--after", study$step), option("--step", step))
  run_program(c(before, command, study$name, words), study$db)
}

require_study <- function(study) {
  if (!inherits(study, "simsize_study")) refuse("Give a study, which simsize() or open_study() returns.")
}

text_bytes <- function(lines) {
  charToRaw(enc2utf8(paste0(lines, "\n", collapse = "")))
}

# The objects may be patients' data, so only their owner may read them.
write_files <- function(study) {
  for (path in names(study$files)) {
    bytes <- study$files[[path]]
    if (!file.exists(path) || !identical(readBin(path, "raw", file.size(path)), bytes)) {
      dir.create(dirname(path), showWarnings = FALSE)
      file.create(path)
      if (endsWith(path, ".rds")) Sys.chmod(path, "600")
      writeBin(bytes, path)
    }
  }
}

# A step is known by all that led to it. One that follows a study that was only opened is never the same twice.
step_label <- function(earlier, ...) {
  if (is.null(earlier)) earlier <- format(Sys.time(), "%F %H:%M:%OS6")
  file <- tempfile()
  on.exit(unlink(file))
  bytes <- if (is.list(earlier)) unlist(earlier) else text_bytes(c(earlier, ...))
  writeBin(bytes, file)
  paste0("R-", substr(tools::md5sum(file), 1, 12))
}
