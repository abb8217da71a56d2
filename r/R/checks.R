#' Choose a design, and prove it
#'
#' The design is tested on fresh replicates, with no model of how power varies. A design that is confirmed leads the
#' study's answer, its report and its protocol. One that is not gives a warning of the class `simsize_not_confirmed`,
#' which says what would settle it and names the nearest safer design.
#'
#' @param study A study.
#' @param ... The design, as in `n = 200`. Without one, the test starts from the study's only design, and may move to
#'   a safer one.
#' @param replicates The most trials to simulate. By default it is the study's budget, and at least 10,000.
#' @param or_safer Whether to go on to the nearest safer design if this one is not confirmed.
#' @param note Why this design was chosen.
#' @return The study, with its chosen design.
#' @examplesIf has_simsize()
#' \dontshow{old <- setwd(tempdir())}
#' trial <- function(n, delta = 0.5) t.test(rnorm(n), rnorm(n, delta))$p.value
#' s <- simsize(trial, design = list(n = 20:200), alpha = 0.05, power = 0.9, budget = 1000, seed = 1)
#' choose_design(s, n = 110, replicates = 1000)
#' \dontshow{setwd(old)}
#' @export
choose_design <- function(study, ..., replicates = NULL, or_safer = FALSE, note = NULL) {
  words <- c(design_option(list(...)), option("--replicates", replicates), if (or_safer) "--or-safer")
  step <- step_label(study$step, "choose", words)
  choice <- checked_once(study, "choose", c(words, option("--note", note)), step)
  study <- answered(study, run_program(c("results", "--tag", step, study$name), study$db))
  if (length(choice$data$attempts) && choice$data$status != "confirmed") {
    verdict <- Filter(function(block) block$type == "paragraph" && block$role == "note", choice$view)[[1]]
    caution(sentences(verdict$spans), "simsize_not_confirmed")
  } else if (is.null(study$data$chosen)) {
    caution("No design is confirmed.", "simsize_not_confirmed")
  }
  study
}

#' Read power, detectable effects and other sizes off a study
#'
#' `power_at()` predicts the power of any designs from the stored replicates. `detectable()` simulates one design under
#' several values of an assumption, and finds where it has each power. `size_table()` finds the smallest designs under
#' other assumptions. The study's own question stays as it is.
#'
#' @param study A study.
#' @param ... For `power_at()`, designs, as in `sites = 24, per_site = 4:40`. For `detectable()`, one design, which by
#'   default is the chosen one. For `size_table()`, values of assumptions, as in `delta = c(2, 2.5, 3)`.
#' @param assumption The name of an assumption, such as the effect.
#' @param power One or more powers. By default it is the study's.
#' @param range The least and the greatest value to try. By default they are half, and one and a half times, the
#'   assumed value.
#' @param replicates The trials to simulate: at each value for `detectable()`, and in all for `size_table()`.
#' @return A data frame. That of `power_at()` can be given to `plot()`.
#' @examplesIf has_simsize()
#' \dontshow{old <- setwd(tempdir())}
#' trial <- function(n, delta = 0.5) t.test(rnorm(n), rnorm(n, delta))$p.value
#' s <- simsize(trial, design = list(n = 20:200), alpha = 0.05, power = 0.9, budget = 1000, seed = 1)
#' power_at(s, n = seq(60, 120, 20))
#' detectable(s, "delta", n = 90, power = c(0.8, 0.9), replicates = 200)
#' size_table(s, delta = c(0.5, 0.6), replicates = 600)
#' \dontshow{setwd(old)}
#' @export
power_at <- function(study, ...) {
  design <- list(...)
  is_listed <- vapply(design, function(values) length(values) == 2 || grepl(",", range_text(values)), logical(1))
  grid <- expand.grid(design[is_listed], stringsAsFactors = FALSE)
  words <- unlist(lapply(seq_len(max(1, nrow(grid))), function(row) {
    design[is_listed] <- grid[row, , drop = FALSE]
    design_option(design, stepped_text)
  }))
  table <- new_table(run_on(study, "predict", words))
  along <- design_option(design, function(values) paste(number_text(unique(range(values))), collapse = ":"))
  structure(table, study = study, along = along, class = c("simsize_curve", class(table)))
}

# R's 4:40 means every whole number, where the program would choose a step.
stepped_text <- function(values) {
  if (length(values) == 1) number_text(values) else sub("^([^:]+:[^:]+)$", "\\1:1", range_text(values))
}

#' @rdname power_at
#' @export
detectable <- function(study, assumption, ..., power = NULL, range = NULL, replicates = NULL) {
  require_study(study)
  name <- varied_name(study, assumption)
  if (is.null(range)) {
    assumed <- study$data$assumptions[[main_scenario(study)]][[assumption]]
    if (!is.numeric(assumed) || assumed == 0) {
      refuse("The study assumes no number for `%s` to start from. Check its name, or give a range.", assumption)
    }
    range <- assumed * c(0.5, 1.5)
  }
  ends <- sub("^(-?[0-9]+)$", "\\1.0", number_text(sort(range))) # whole ends would give whole values
  design <- if (...length()) list(...) else own_design(study)
  words <- c(
    design_option(design), "--vary", paste0(name, "=", paste(ends, collapse = ":")),
    if (length(power)) c("--set", paste0("power=", list_text(power))), option("--replicates", replicates)
  )
  result <- checked_once(study, "sensitivity", words)
  result$rows <- lapply(result$data$breaks, function(entry) Filter(Negate(is.list), entry))
  new_table(result)
}

# The study may have gone on to another choice since this value was made.
own_design <- function(study) {
  entries <- if (is.null(study$data$chosen)) study$data$designs else list(study$data$chosen)
  if (length(entries) != 1) refuse("The study has %d designs, and none is chosen. Name one.", length(entries))
  entries[[1]]$design
}

#' @rdname power_at
#' @export
size_table <- function(study, ..., power = NULL, replicates = NULL) {
  require_study(study)
  vary <- list(...)
  require_names(vary, "size_table()", "delta = c(2, 2.5, 3)")
  names(vary) <- vapply(names(vary), varied_name, "", study = study)
  words <- c(
    named_options("--vary", vary, list_text), if (length(power)) c("--set", paste0("power=", list_text(power))),
    option("--replicates", replicates), "--all"
  )
  new_table(checked_once(study, "sweep", words))
}

# A check's result is kept beside the simulator, so that asking again adds nothing to the history. The date of the
# study's tag is part of its name, since a database may be deleted and begun again.
checked_once <- function(study, command, words, step = NULL) {
  require_study(study)
  label <- step_label(study$step, study$data$tag$created, command, words)
  file <- if (length(study$files)) file.path(dirname(names(study$files)[[2]]), paste0(label, ".check"))
  if (length(file) && file.exists(file)) {
    return(readRDS(file))
  }
  result <- run_on(study, command, c(words, option("--workers", study$workers)), step)
  if (length(file)) saveRDS(result, file)
  result
}

#' Write a protocol's section, a report or an archive
#'
#' `protocol()` writes a sample size section that is ready to edit. `report()` writes one page to read and explore.
#' `archive()` writes the whole study to a zip file, from which another person can repeat it. The objects that the
#' function uses are data: an archive has only their hash, unless you give `with_data = TRUE`.
#'
#' @param study A study.
#' @param file A file that ends in `.docx` or `.md` for `protocol()`, `.html` for `report()`, and `.zip` for
#'   `archive()`.
#' @param what_if Whether the report explores other thresholds, which takes longer.
#' @param with_code Whether the report holds the function's code.
#' @param with_data Whether the archive holds the function's objects and data files.
#' @param anyway Whether to go on although some text looks like a password or a token.
#' @return The file, invisibly.
#' @examplesIf has_simsize()
#' \dontshow{old <- setwd(tempdir())}
#' trial <- function(n, delta = 0.5) t.test(rnorm(n), rnorm(n, delta))$p.value
#' s <- simsize(trial, design = list(n = 20:200), alpha = 0.05, power = 0.9, budget = 1000, seed = 1)
#' protocol(s, "protocol.docx")
#' report(s, "report.html", what_if = FALSE)
#' archive(s, "study.zip", what_if = FALSE)
#' \dontshow{setwd(old)}
#' @export
protocol <- function(study, file = "protocol.docx", anyway = FALSE) {
  if (!grepl("[.](docx|md)$", file, ignore.case = TRUE)) refuse("A protocol's file ends in .docx or .md.")
  written(study, "report", file, c("--anyway" = anyway))
}

#' @rdname protocol
#' @export
report <- function(study, file = "report.html", what_if = TRUE, with_code = FALSE, anyway = FALSE) {
  if (!grepl("[.]html?$", file, ignore.case = TRUE)) refuse("A report's file ends in .html. For Word, use protocol().")
  written(study, "report", file, c("--no-what-if" = !what_if, "--with-code" = with_code, "--anyway" = anyway))
}

#' @rdname protocol
#' @export
archive <- function(study, file = "study.zip", what_if = TRUE, with_data = FALSE, anyway = FALSE) {
  written(study, "archive", file, c("--no-what-if" = !what_if, "--with-data" = with_data, "--anyway" = anyway))
}

written <- function(study, command, file, flags) {
  tag <- if (command == "archive") option("--tag", study$step)
  result <- run_on(study, command, c(option("--output", path.expand(file)), names(flags)[flags], tag))
  if (is.list(result)) message(paste(view_lines(result$view), collapse = "\n"))
  invisible(file)
}
