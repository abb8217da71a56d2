# Laying out the program's results. The words are the program's, and only its commands become R calls.

#' Show a study
#'
#' `print()` shows the answer in brief, and `summary()` with every design. In knitr and Quarto, both make tables.
#'
#' @param x,object A study, or a table that was read off one.
#' @param figure The name of a figure, such as `"power"` or `"trade-off"`. By default it is the main one.
#' @param ... For `plot()` of a study, the fixed part of a design, as in `sites = 24`. Otherwise it is not used.
#' @return `as.data.frame()` returns a row for each design, with its estimates, its limits, whether it is `chosen`,
#'   and any `cautions`.
#' @examplesIf has_simsize()
#' \dontshow{old <- setwd(tempdir())}
#' trial <- function(n, delta = 0.5) t.test(rnorm(n), rnorm(n, delta))$p.value
#' s <- simsize(trial, design = list(n = 20:200), alpha = 0.05, power = 0.9, budget = 1000, seed = 1)
#' summary(s)
#' as.data.frame(s)
#' plot(s, "power")
#' \dontshow{setwd(old)}
#' @export
print.simsize_study <- function(x, ...) {
  writeLines(view_lines(x$view))
  invisible(x)
}

#' @rdname print.simsize_study
#' @export
summary.simsize_study <- function(object, ...) {
  object$view <- run_program(c("results", "--all", option("--tag", object$step), object$name), object$db)$view
  object
}

#' @rdname print.simsize_study
#' @export
as.data.frame.simsize_study <- function(x, ...) {
  data_frame_of(x$rows)
}

#' @rdname print.simsize_study
#' @export
plot.simsize_study <- function(x, figure = NULL, ...) {
  draw(x, "plot", c(figure, design_option(list(...))))
}

#' @rdname print.simsize_study
#' @export
plot.simsize_curve <- function(x, ...) {
  draw(attr(x, "study"), "plot", c("power", attr(x, "along")))
}

draw <- function(study, command, words) {
  file <- tempfile(fileext = ".png")
  on.exit(unlink(file))
  suppressMessages(run_on(study, command, c(words, "--output", file)))
  picture <- png::readPNG(file, native = TRUE)
  margins <- graphics::par(mar = rep(0, 4))
  on.exit(graphics::par(margins), add = TRUE)
  graphics::plot.new()
  graphics::plot.window(c(0, ncol(picture)), c(0, nrow(picture)), asp = 1, xaxs = "i", yaxs = "i")
  graphics::rasterImage(picture, 0, 0, ncol(picture), nrow(picture))
  invisible(study)
}

#' @exportS3Method knitr::knit_print
knit_print.simsize_study <- function(x, ...) { # nolint: object_name_linter. It is a method of knitr's.
  knitr::asis_output(paste0("\n", paste(vapply(x$view, block_markdown, ""), collapse = "\n\n"), "\n"))
}

new_table <- function(result) {
  warn_of_cautions(result)
  table <- data_frame_of(result$rows)
  notes <- Filter(function(block) block$type == "paragraph" && block$role != "fact", result$view)
  structure(table, data = result$data, notes = notes, class = c("simsize_table", class(table)))
}

#' @export
print.simsize_table <- function(x, digits = 3, ...) {
  if (nrow(x)) print.data.frame(filled_columns(x), digits = digits, ...)
  if (length(attr(x, "notes"))) writeLines(c("", view_lines(attr(x, "notes"))))
  invisible(x)
}

#' @exportS3Method knitr::knit_print
knit_print.simsize_table <- function(x, ...) { # nolint: object_name_linter. It is a method of knitr's.
  table <- if (nrow(x)) paste(knitr::kable(filled_columns(x), "pipe", digits = 3), collapse = "\n")
  knitr::asis_output(paste(c("", table, vapply(attr(x, "notes"), block_markdown, ""), ""), collapse = "\n\n"))
}

filled_columns <- function(table) {
  Filter(function(column) !all(is.na(column) | column %in% ""), as.data.frame(table))
}

# A column whose entries are not all single values is a list.
data_frame_of <- function(rows) {
  names <- unique(unlist(lapply(rows, names)))
  columns <- lapply(stats::setNames(nm = names), function(name) {
    cells <- lapply(rows, function(row) if (is.null(row[[name]])) NA else row[[name]])
    if (any(vapply(cells, is.list, logical(1)))) I(lapply(cells, unlist)) else unlist(cells)
  })
  as.data.frame(columns, check.names = FALSE)
}

view_lines <- function(view) {
  lines <- character()
  previous <- NULL
  for (block in view) {
    kind <- c(block$type, block$role)
    is_close <- is.null(previous) || (identical(kind, previous) && block$type != "table") || "fact" %in% kind
    lines <- c(lines, if (!is_close) "", block_lines(block))
    previous <- kind
  }
  lines
}

block_lines <- function(block) {
  indent <- if (any(block$role %in% c("fact", "detail"))) 2 else 0
  switch(block$type,
    heading = paste(c(block$subject[nzchar(block$subject)], block$text), collapse = ": "),
    alert = strwrap(sprintf("Caution (%s): %s", block$code, sentences(block$spans))),
    paragraph = strwrap(sentences(block$spans), indent = indent, exdent = indent),
    table = c(
      block$caption[nzchar(block$caption)],
      utils::capture.output(print(table_cells(block), row.names = FALSE))
    ),
    block$text
  )
}

block_markdown <- function(block) {
  switch(block$type,
    heading = sprintf("**%s**", escaped(block_lines(block))),
    alert = sprintf("> **Caution (%s):** %s", block$code, sentences(block$spans, text = escaped)),
    paragraph = sentences(block$spans, text = escaped),
    table = {
      cells <- table_cells(block)
      cells[] <- lapply(cells, escaped)
      paste(knitr::kable(cells, "pipe", col.names = escaped(names(cells))), collapse = "\n")
    },
    paste0("    ", strsplit(block$text, "\n")[[1]], collapse = "\n")
  )
}

escaped <- function(text) {
  gsub("<", "&lt;", gsub("([][\\\\`*_$~^@])", "\\\\\\1", gsub("&", "&amp;", text, fixed = TRUE)), fixed = TRUE)
}

table_cells <- function(block) {
  cells <- matrix(unlist(block$rows), ncol = length(block$columns), byrow = TRUE)
  stats::setNames(as.data.frame(cells), unlist(block$columns))
}

sentences <- function(spans, text = identity) {
  pieces <- vapply(spans, function(span) {
    switch(span$type,
      text = text(with_r_arguments(span$text)),
      command = sprintf("`%s`", r_call(span$verb, as.character(span$arguments))),
      sprintf("`%s`", span$text)
    )
  }, character(1))
  paste(pieces, collapse = "")
}

# In a sentence, --with-data is the argument with_data.
with_r_arguments <- function(text) {
  flags <- gregexpr("(?<![^ (])--[a-z]+(-[a-z]+)*", text, perl = TRUE)
  regmatches(text, flags) <- list(chartr("-", "_", substring(regmatches(text, flags)[[1]], 3)))
  text
}

# The R call that does what a command does, on a study that is called s.
r_call <- function(verb, words) {
  if (verb == "report") {
    return("protocol(s)")
  }
  is_flag <- startsWith(words, "--")
  is_edit <- verb %in% c("run", "revise") && length(words) && all(words[is_flag] %in% c("--more", "--set"))
  if (verb == "choose") {
    opening <- "choose_design(s"
  } else if (is_edit) {
    opening <- "update(s"
  } else {
    opening <- sprintf('simsize_command("%s", s', verb)
  }
  arguments <- lapply(split(words, cumsum(is_flag)), r_arguments, spread = verb == "choose" || is_edit)
  paste0(paste(c(opening, unlist(arguments, use.names = FALSE)), collapse = ", "), ")")
}

# A flag with its values. With `spread`, the entries of a design or of thresholds are arguments of their own.
r_arguments <- function(words, spread) {
  if (!startsWith(words[[1]], "--")) {
    return(r_values(words))
  }
  if (spread && words[[1]] %in% c("--design", "--set")) {
    entries <- strsplit(words[[2]], ",(?=[^,=]+=)", perl = TRUE)[[1]]
    return(paste(sub("=.*", "", entries), "=", r_values(sub("^[^=]*=", "", entries))))
  }
  paste(chartr("-", "_", substring(words[[1]], 3)), "=", if (length(words) > 1) r_values(words[[2]]) else "TRUE")
}

r_values <- function(texts) {
  ifelse(is.na(suppressWarnings(as.numeric(texts))), encodeString(texts, quote = '"'), texts)
}
