# Running the simsize program. It writes one event of JSON on each line: progress, a message, a warning, an error
# or a result.

# Returns the result's event, or the lines that were printed if the command has none.
run_program <- function(words, db = NULL) {
  process <- start_program(words, db)
  bar <- progress_bar()
  on.exit({
    bar$close()
    stop_program(process)
  })
  result <- NULL
  others <- character()
  while (process$is_incomplete_output()) {
    process$poll_io(200)
    lines <- process$read_output_lines()
    others <- c(others, lines[!is_event(lines)])
    for (event in events_in(lines)) {
      switch(event$event,
        result = result <- event,
        progress = bar$show(event$done, event$total),
        {
          bar$close()
          signal(event)
        }
      )
    }
  }
  process$wait()
  if (process$get_exit_status() != 0) {
    abort(paste(c("The simsize program failed.", others), collapse = "\n"))
  }
  if (is.null(result)) others else result
}

# The database's address may hold a password, so it is kept off the command line, which other users can see.
start_program <- function(words, db, output = "|") {
  program <- find_program()
  if (!nzchar(program)) {
    abort("The simsize program is not installed. Run simsize::install_simsize().", "simsize_not_installed")
  }
  own <- c(
    SIMSIZE_CLIENT = as.character(utils::packageVersion("simsize")),
    SIMSIZE_RSCRIPT = Sys.getenv("SIMSIZE_RSCRIPT", file.path(R.home("bin"), executable("Rscript"))),
    SIMSIZE_DB = db,
    R_LIBS = paste(.libPaths(), collapse = .Platform$path.sep),
    R_TESTS = "" # under R CMD check, it names a file that the workers would not find
  )
  environment <- Sys.getenv()
  environment[names(own)] <- own
  keeping_seed(processx::process$new(
    program, enc2utf8(as.character(words)),
    stdout = output, stderr = "2>&1", env = unclass(environment), encoding = "UTF-8", windows_hide_window = TRUE
  ))
}

# An interrupt lets the program hand its tasks back. All that it has finished is stored already.
stop_program <- function(process) {
  if (process$is_alive()) {
    process$interrupt()
    process$wait(10000)
    process$kill_tree()
  }
}

executable <- function(name) {
  if (.Platform$OS.type == "windows") paste0(name, ".exe") else name
}

find_program <- function() {
  places <- c(Sys.getenv("SIMSIZE_PROGRAM"), in_environment("simsize"), Sys.which("simsize"))
  if (nzchar(places[[1]]) && !file.exists(places[[1]])) {
    abort(sprintf("SIMSIZE_PROGRAM is '%s', which does not exist. Correct it, or unset it.", places[[1]]))
  }
  c(places[file.exists(places)], "")[[1]]
}

# processx may draw a random number to name a process.
keeping_seed <- function(code) {
  seed <- globalenv()$.Random.seed
  on.exit(
    if (is.null(seed)) {
      suppressWarnings(rm(".Random.seed", envir = globalenv()))
    } else {
      assign(".Random.seed", seed, envir = globalenv())
    }
  )
  code
}

is_event <- function(lines) {
  startsWith(lines, '{"event": ')
}

events_in <- function(lines) {
  lapply(lines[is_event(lines)], jsonlite::parse_json)
}

progress_bar <- function() {
  bar <- NULL
  show <- function(done, total) {
    if (total > 0 && getOption("simsize.progress", interactive() && !isTRUE(getOption("knitr.in.progress")))) {
      if (is.null(bar)) bar <<- utils::txtProgressBar(style = 3, file = stderr())
      utils::setTxtProgressBar(bar, done / total)
    }
  }
  finish <- function() {
    if (!is.null(bar)) close(bar)
    bar <<- NULL
  }
  list(show = show, close = finish)
}

signal <- function(event) {
  text <- sentences(event$spans)
  switch(event$event,
    message = message(text),
    warning = caution(text),
    error = abort(text, error_classes(unlist(event$classes)))
  )
}

# GuardError becomes simsize_guard_error.
error_classes <- function(names) {
  known <- intersect(names, c("GuardError", "InputError", "SimulatorError", "HostError", "StoreError", "RunError"))
  paste0("simsize_", tolower(sub("Error$", "", known)), "_error", recycle0 = TRUE)
}

abort <- function(text, class = NULL) {
  stop(errorCondition(text, class = c(class, "simsize_error")))
}

refuse <- function(...) {
  abort(sprintf(...), "simsize_input_error")
}

caution <- function(text, class = NULL, ...) {
  warning(warningCondition(text, ..., class = c(class, "simsize_warning")))
}

# Each caution of a result is a warning.
warn_of_cautions <- function(result) {
  for (block in Filter(function(block) block$type == "alert", result$view)) {
    caution(sentences(block$spans), "simsize_caution", code = block$code)
  }
}
