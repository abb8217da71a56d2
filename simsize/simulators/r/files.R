# Records the files that the simulator reads and writes.
#
# R has no audit hook, so a line is put in front of the base functions that open files. This file is run by
# profile.R, when only base R is loaded.

# Gives the function `name` of `home` another body, made from its own. Its frame and arguments stay as they were.
rewrite <- function(name, change, home = baseenv()) {
  changed <- get(name, home)
  body(changed) <- change(body(changed))
  unlockBinding(name, home)
  assign(name, changed, home)
  lockBinding(name, home)
}

prepend <- function(name, code, home = baseenv()) rewrite(name, function(body) call("{", code, body), home)

study_folder <- getwd()
scratch <- c(tempdir(), Sys.getenv(c("SIMSIZE_EXCHANGE", "SIMSIZE_CODE")))
unreported <- new.env() # a path and its use, under the name "<use> <path>"
last_opened <- NULL
of_profile <- character()
started_programs <- FALSE
killed <- character() # the statuses of programs that were killed from outside

# `use` is "read", "appended", "replaced", or "searched" for a pattern. A file that was only named counts as read.
note_files <- function(paths, use) {
  for (path in if (is.character(paths)) paths[!is.na(paths) & nzchar(paths)]) {
    if (any(startsWith(path, scratch)) || grepl("^(stdin|clipboard.*|(https?|ftps?)://.*)$|\n", path)) next
    path <- from_study(path)
    unreported[[paste(use, path)]] <- c(path, use)
  }
}

from_study <- function(path) {
  path <- path.expand(sub("^file://", "", path))
  here <- getwd()
  if (grepl("^([A-Za-z]:)?[/\\\\]", path) || identical(here, study_folder)) path else paste0(here, "/", path)
}

is_base <- function(frame) environmentName(topenv(frame)) %in% c("base", "utils", "tools", "methods", "R_EmptyEnv")

note_connection <- function(path, open, caller) {
  if (!is.character(open) || length(open) != 1 || identical(topenv(caller), baseenv())) return() # simsize's own
  last_opened <<- path
  note_files(path, if (grepl("w", open)) "replaced" else if (grepl("[a+]", open)) "appended" else "read")
}

# Packages that read in compiled code (readr, haven, readxl, data.table) first ask base R about the path.
note_inquiry <- function(paths, caller) {
  if (is.character(paths) && length(paths) == 1 && !is_base(caller) && file.exists(paths) && !dir.exists(paths)) {
    note_files(paths, "read")
  }
}

# A listing of all the files in a folder, or of those with one extension, as a pattern such as data/*.csv.
note_listing <- function(folder, pattern, recursive, caller) {
  if (is_base(caller) || !is.character(folder) || length(pattern) > 1) return()
  ending <- sub("^[^[:alnum:][]*(\\[\\.\\])?([][[:alnum:]]+)\\$?$", "*.\\2", c(pattern, "*")[1])
  if (startsWith(ending, "*")) note_files(paste0(folder, if (isTRUE(recursive)) "/**/" else "/", ending), "searched")
}

# A connection that was made with no mode was noted as read, and turns out to be written.
note_output <- function(connection) {
  if (!inherits(connection, "file") || isOpen(connection)) return()
  path <- summary(connection)$description
  unreported[[paste("read", from_study(path))]] <- NULL
  note_files(path, "replaced")
}

# R gives the number of the signal that ended a program, or through a shell 128 more. Both system() and system2()
# return that status, or attach it to the lines that they captured.
note_program <- function(result) {
  started_programs <<- TRUE
  status <- if (is.character(result)) attr(result, "status") else result
  if (isTRUE(status %in% c(9, 15, 137, 143))) killed <<- c(killed, status)
  result
}

watch_files <- function() {
  for (name in c("file", "gzfile", "bzfile", "xzfile", "unz")) {
    prepend(name, bquote(.(note_connection)(description, open, parent.frame())))
  }
  prepend("normalizePath", bquote(.(note_inquiry)(path, parent.frame())))
  prepend("file.info", bquote(.(note_inquiry)(c(...), parent.frame())))
  for (name in c("list.files", "dir")) prepend(name, bquote(.(note_listing)(path, pattern, recursive, parent.frame())))
  prepend("Sys.glob", bquote(.(note_files)(paths, "searched")))
  prepend("dyn.load", bquote(.(note_files)(x, "read")))
  prepend("file.copy", bquote({
    .(note_files)(from, "read")
    .(note_files)(to, "replaced")
  }))
  prepend("file.rename", bquote(.(note_files)(to, "replaced")))
  prepend("file.remove", bquote(.(note_files)(c(...), "replaced")))
  prepend("unlink", bquote(.(note_files)(x, "replaced")))
  prepend("writeLines", bquote(.(note_output)(con)))
  for (name in c("system", "system2")) rewrite(name, function(body) bquote(.(note_program)(.(body))))
  prepend("pipe", bquote(.(note_program)(0)))
  setHook(packageEvent("foreign", "onLoad"), function(...) {
    for (name in c("read.dta", "read.spss", "read.xport", "read.dbf")) {
      prepend(name, bquote(.(note_connection)(file, "r", environment())), asNamespace("foreign"))
    }
  })
}

# The files used since the last call, by their use, without those of R, its packages, renv and RStudio.
take_files <- function() {
  taken <- unlist(as.list(unreported, all.names = TRUE), use.names = FALSE)
  unreported <<- new.env()
  if (length(taken) == 0) return(list())
  paths <- taken[c(TRUE, FALSE)]
  uses <- taken[c(FALSE, TRUE)]
  installed <- paste0(c(.libPaths(), R.home(), R.home("etc"), R.home("share")), "/")
  own <- !vapply(paths, function(path) any(startsWith(path, installed)), TRUE) &
    !grepl("(^|/)renv(/|\\.lock$)|\\.Rproj$", paths)
  split(paths[own], uses[own])
}
