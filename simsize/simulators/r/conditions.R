# Runs the user's code, and catches its errors and warnings.

clip <- function(text, width = setup$length) {
  text <- iconv(as_utf8(paste(text, collapse = " ")), "UTF-8", "UTF-8", sub = "?")
  substr(text, 1, width)
}

heads_of <- function(calls) vapply(calls, function(call) deparse(call[[1]], nlines = 1), "")

# The name of the function in a call. After do.call(), the function's whole text may stand in its place.
name_in <- function(call) {
  head <- call[[1]]
  qualified <- is.call(head) && length(head) == 3 && all(vapply(as.list(head), is.name, TRUE))
  if (is.name(head) || qualified) deparse(head, nlines = 1) else "<anonymous>"
}

# The user's calls, outermost first, each with the line that made it. Their arguments may hold patients' data.
trace_of <- function(calls) {
  heads <- heads_of(calls)
  position <- seq_along(calls)
  own <- max(0, which(heads == "simsize_eval")) + 2 # eval has two frames
  calls <- calls[position > own & position < length(calls) & heads != ".handleSimpleError"]
  lines <- vapply(calls, function(call) {
    where <- attr(call, "srcref")
    place <- if (!is.null(where)) paste0(" at ", attr(where, "srcfile")$filename, ":", where[1])
    paste0("  ", clip(name_in(call), 160), "()", place)
  }, "")
  if (length(lines) == 0) "" else paste(c("Calls, the latest last:", lines), collapse = "\n")
}

# Clues are what may show that a failure was the host's fault, even if the user's tryCatch() hid the error.
clues <- character()
add_clue <- function(text) clues <<- c(clues[seq_along(clues) > length(clues) - 4], text)
absent <- NULL # require() only warns of a missing package, and the error comes later

# Notes a package that the user's own library() or `::` does not find. One that is only tried does not count.
note_absent <- function(package) {
  homes <- vapply(seq_len(sys.nframe()), function(i) environmentName(topenv(environment(sys.function(i)))), "")
  text <- sprintf("there is no package called '%s'", package[1])
  heads <- heads_of(sys.calls())
  if (identical(rev(homes[homes != "base"])[1], "R_GlobalEnv") && !any(heads %in% c("require", "requireNamespace"))) {
    add_clue(text)
  }
}

watch_packages <- function() {
  if (exists("packageNotFoundError", baseenv())) prepend("packageNotFoundError", bquote(.(note_absent)(package)))
}

simsize_eval <- function(code) eval(code, user)

# Runs code in the global environment. Gives its value and warnings, or else its `error` and `trace`.
attempt <- function(code, traced) {
  clues <<- character()
  warned <- character()
  calls <- NULL
  on_warning <- function(condition) {
    text <- clip(c("Warning:", conditionMessage(condition)))
    if (grepl("there is no package called", text, fixed = TRUE)) absent <<- text else add_clue(text)
    level <- getOption("warn")
    if (level >= 2) return() # R turns it into an error
    if (level >= 0 && length(warned) < setup$warnings) warned <<- union(warned, text)
    if (!is.null(findRestart("muffleWarning"))) invokeRestart("muffleWarning")
  }
  on_error <- function(condition) {
    text <- clip(c("Error:", conditionMessage(condition)))
    if (!is.null(absent) && grepl("could not find function", text, fixed = TRUE)) add_clue(absent)
    unopened <- grepl("^Error: (cannot open the connection$|unable to open file)", text)
    if (unopened && isFALSE(file.exists(as.character(last_opened)))) {
      add_clue(sprintf("cannot open file '%s': No such file or directory", last_opened)) # it may be suppressed
    }
    trace <- if (traced) trace_of(calls) else ""
    list(error = text, trace = trace)
  }
  on.exit(jit <<- compiler::enableJIT(0))
  compiler::enableJIT(jit)
  tryCatch(
    {
      value <- withCallingHandlers(
        simsize_eval(code),
        warning = on_warning,
        error = function(condition) if (traced) calls <<- sys.calls()
      )
      list(value = value, warned = warned)
    },
    error = on_error
  )
}
