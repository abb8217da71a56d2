# Packing a function from the workspace, so that other R processes can run it.

# `code` is a script that defines the function as `name`. `objects` is the serialised list of the data that it needs,
# which the script reads from `data_file`.
packed_simulator <- function(trial, name, data_file) {
  needs <- new.env()
  needs$values <- list()
  needs$packages <- character()
  add_value(needs, name, trial)
  values <- needs$values[sort(names(needs$values), method = "radix")]
  is_code <- vapply(values, is_own_function, logical(1))
  code <- c(
    "# Written by the R package simsize from a function in the workspace. It is written anew for each call.",
    sprintf("library(%s)", attached_order(needs$packages)),
    if (!all(is_code)) sprintf("invisible(list2env(readRDS(%s), globalenv()))", deparse(data_file)),
    unlist(Map(definition, names(values)[is_code], values[is_code]), use.names = FALSE)
  )
  list(code = code, objects = if (!all(is_code)) serialize(values[!is_code], NULL, version = 2))
}

is_own_function <- function(value) {
  is.function(value) && !is.primitive(value) && !isNamespace(environment(value)) && !is.object(value)
}

# All of them go into one global environment, so a name can have only one value.
add_value <- function(needs, name, value) {
  if (name %in% names(needs$values)) {
    if (!identical(needs$values[[name]], value)) {
      refuse("The simulator's functions use the name `%s` for two different things. Rename one of them.", name)
    }
    return(invisible())
  }
  needs$values[name] <- list(value)
  add_needs_of(needs, name, value)
}

add_needs_of <- function(needs, name, value) {
  if (inherits(value, c("connection", "DBIConnection", "cluster")) || typeof(value) == "externalptr") {
    refuse(paste(
      "The simulator uses `%s`, which holds a connection or a pointer, and so cannot go to another R process.",
      "Read the data into an object first, or open the connection inside the function."
    ), name)
  }
  needs$packages <- c(needs$packages, attr(class(value), "package"))
  if (is_own_function(value) || inherits(value, "formula")) {
    add_globals(needs, value, environment(value))
    return(invisible())
  }
  if (is.list(value) && !is.data.frame(value)) {
    for (part in unclass(value)) add_needs_of(needs, name, part)
  }
  if (is.object(value)) add_needs_of_model(needs, value)
}

# A fitted model is refitted by its call, which names its data and the function that fitted it.
add_needs_of_model <- function(needs, value) {
  fitted_by <- tryCatch(stats::getCall(value), error = function(error) NULL)
  if (is.call(fitted_by)) {
    model <- tryCatch(stats::formula(value), error = function(error) NULL)
    add_globals(needs, fitted_by, if (is.null(environment(model))) globalenv() else environment(model))
  }
}

# A name that is found nowhere is taken for a column, as in a formula or in with().
add_globals <- function(needs, code, envir) {
  found <- globals::globalsOf(code, envir, mustExist = FALSE, recursive = FALSE, unlist = FALSE)
  places <- attr(found, "where")
  for (name in setdiff(names(Filter(Negate(is.null), places)), "...")) {
    package <- package_of(places[[name]])
    if (is.null(package)) {
      add_value(needs, name, found[[name]])
    } else {
      needs$packages <- c(needs$packages, package)
    }
  }
}

package_of <- function(place) {
  name <- environmentName(place)
  if (identical(place, baseenv()) || isNamespace(place) || startsWith(name, "package:")) sub("^package:", "", name)
}

# In the order of their attachment, so that the same one masks the others. R's default packages need no call.
attached_order <- function(packages) {
  defaults <- c("base", "stats", "utils", "methods", "graphics", "grDevices", "datasets", ".GlobalEnv")
  packages <- sort(setdiff(packages, defaults), method = "radix")
  packages[order(-match(sprintf("package:%s", packages), search(), nomatch = 0))]
}

# Without its source reference, a function has the same text in the console and in a knitted document.
definition <- function(name, value) {
  control <- c("keepInteger", "keepNA", "niceNames", "showAttributes")
  lines <- deparse(value, 100L, control = control)
  exact <- deparse(value, 100L, control = c(control, "digits17"))
  if (inherits(try(str2expression(lines), silent = TRUE), "try-error")) {
    refuse(paste(
      "The simulator uses `%s`, which holds compiled code or a pointer, and so cannot go to another R process.",
      "Put it in a package."
    ), name)
  }
  if (!identical(str2expression(lines), str2expression(exact))) lines <- exact # some number needs every digit
  lines[[1]] <- paste(deparse(as.name(name), backtick = TRUE), "<-", lines[[1]])
  c("", trimws(lines, "right"))
}
