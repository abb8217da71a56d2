# Packing a function from the workspace, so that other R processes can run it.

# `code` is a script that defines the function as `name`. `objects` is the serialised list of the data that it needs,
# which the script reads from `data_file`.
packed_simulator <- function(trial, name, data_file) {
  needs <- list2env(list(values = list(), in_formulas = list(), from_packages = list(), seen = list()))
  add_value(needs, name, trial)
  add_formula_variables(needs)
  add_methods(needs)
  refuse_masking(needs)
  values <- needs$values[sort(names(needs$values), method = "radix")]
  is_code <- vapply(values, is_own_function, logical(1))
  code <- c(
    "# Written by the R package simsize from a function in the workspace. It is written anew for each call.",
    sprintf("library(%s)", attached_order(needs$packages)),
    model_options(),
    if (!all(is_code)) sprintf("invisible(list2env(readRDS(%s), globalenv()))", deparse(data_file)),
    unlist(Map(definition, names(values)[is_code], values[is_code]), use.names = FALSE)
  )
  list(code = code, objects = if (!all(is_code)) serialize(as_written(values[!is_code]), NULL, version = 2))
}

# A function that one of R's own has made, such as that of approxfun(), needs its namespace, and so is an object.
is_own_function <- function(value) {
  if (typeof(value) != "closure" || is.object(value) || isNamespace(environment(value))) {
    return(FALSE)
  }
  !environmentName(topenv(environment(value))) %in% default_packages
}

default_packages <- c("base", "stats", "utils", "methods", "graphics", "grDevices", "datasets")

# These options change what a model estimates.
model_options <- function() {
  usual <- list(contrasts = c("contr.treatment", "contr.poly"), na.action = "na.omit")
  changed <- Filter(function(name) !identical(unname(getOption(name)), usual[[name]]), names(usual))
  sprintf("options(%s = %s)", changed, vapply(changed, function(name) deparse1(getOption(name)), ""))
}

# Compiling a function, or reading its source again, changes its bytes but not what it does.
as_written <- function(value) {
  if (is_own_function(value)) {
    as.function(as.list(utils::removeSource(value)), environment(value))
  } else if (is.list(value) && !is.object(value)) {
    replace(value, seq_along(value), lapply(value, as_written))
  } else {
    value
  }
}

# All of them go into one global environment, so a name can have only one value.
add_value <- function(needs, name, value) {
  if (name %in% names(needs$values)) {
    if (!identical(needs$values[[name]], value)) refuse_clash(name)
    return(invisible())
  }
  needs$values[name] <- list(value)
  add_needs_of(needs, name, value)
}

refuse_masking <- function(needs) {
  for (name in intersect(names(needs$values), names(needs$from_packages))) {
    if (is.function(needs$values[[name]]) == needs$from_packages[[name]]) refuse_clash(name)
  }
}

refuse_clash <- function(name) {
  refuse("The simulator's functions use the name `%s` for two different things. Rename one of them.", name)
}

add_needs_of <- function(needs, name, value) {
  if (inherits(value, c("connection", "DBIConnection", "cluster")) || typeof(value) == "externalptr") {
    refuse(paste(
      "The simulator uses `%s`, which holds a connection or a pointer, and so cannot go to another R process.",
      "Read the data into an object first, or open the connection inside the function."
    ), name)
  }
  needs$packages <- c(needs$packages, attr(class(value), "package"))
  needs$classes <- c(needs$classes, oldClass(value))
  if (is.data.frame(value)) {
    needs$columns <- c(needs$columns, names(value))
  } else if (is_own_function(value) || is.language(value)) {
    add_globals(needs, value, if (is.null(environment(value))) globalenv() else environment(value))
  } else {
    for (part in parts_of(needs, value)) add_needs_of(needs, name, part)
    if (is.object(value)) add_needs_of_model(needs, value)
  }
}

# A model's formulas and call are left to add_needs_of_model(). Of an environment, only the functions are followed.
parts_of <- function(needs, value) {
  if (is.list(value)) {
    parts <- unclass(value)
    return(if (is.object(value)) Filter(Negate(is.language), parts) else parts)
  }
  is_new <- typeof(value) == "environment" && !nzchar(environmentName(value)) &&
    !any(vapply(needs$seen, identical, logical(1), value))
  if (is_new) {
    needs$seen <- c(needs$seen, value)
    Filter(is.function, as.list.environment(value))
  }
}

# A fitted model is refitted by its call, which names its data and the function that fitted it. What was local to
# that call travels inside the model, with its formula.
add_needs_of_model <- function(needs, value) {
  fitted_by <- tryCatch(stats::getCall(value), error = function(error) NULL)
  if (!is.call(fitted_by)) {
    return(invisible())
  }
  if ("::" %in% all.names(fitted_by[[1]])) needs$packages <- c(needs$packages, as.character(fitted_by[[1]][[2]]))
  model <- tryCatch(stats::formula(value), error = function(error) NULL)
  local <- if (!is.null(environment(model)) && !identical(environment(model), globalenv())) environment(model)
  add_globals(needs, list(fitted_by, model), globalenv(), if (!is.null(local)) names(local))
}

# A name that is found nowhere is taken for a column, as in with(). One that only formulas use may be a column too.
add_globals <- function(needs, code, envir, except = NULL) {
  parts <- code_parts(code)
  needs$columns <- c(needs$columns, parts$columns)
  used <- unlist(lapply(if (is.list(code)) code else list(code), globals::findGlobals, envir = envir))
  by_text <- Filter(function(name) is_own_function(get0(name, envir, "function")), parts$texts)
  for (name in setdiff(c(used, by_text), c("...", except))) {
    place <- place_of(name, envir)
    if (is.null(place)) next
    if (length(package_of(place))) {
      needs$packages <- c(needs$packages, package_of(place))
      needs$from_packages[[name]] <- is.function(place[[name]])
    } else if (name %in% setdiff(parts$in_formulas, parts$elsewhere)) {
      needs$in_formulas[name] <- list(place[[name]])
    } else {
      add_value(needs, name, place[[name]])
    }
  }
}

place_of <- function(name, envir) {
  while (!identical(envir, emptyenv())) {
    if (exists(name, envir, inherits = FALSE)) {
      return(envir)
    }
    envir <- parent.env(envir)
  }
}

# The strings in some code, the names that it gives to columns, and its variables inside and outside formulas.
code_parts <- function(code) {
  parts <- new.env()
  walk <- function(node) {
    if (is.call(node) && identical(node[[1]], as.name("~"))) {
      parts$in_formulas <- c(parts$in_formulas, all.vars(node))
    } else if (is.recursive(node) && !is.environment(node)) {
      parts$columns <- c(parts$columns, column_names(node))
      lapply(if (is_call_of(node, "$")) node[2] else as.list(node), walk)
    } else {
      kind <- if (is.character(node)) "texts" else "elsewhere"
      parts[[kind]] <- c(parts[[kind]], if (is.character(node) || is.name(node)) setdiff(as.character(node), c("", NA)))
    }
  }
  walk(code)
  as.list(parts)
}

is_call_of <- function(node, names) {
  is.call(node) && any(utils::tail(all.names(node[[1]]), 1) %in% names)
}

column_names <- function(node) {
  if (is_call_of(node, "$")) {
    as.character(node[[3]])
  } else if (is_call_of(node, c("data.frame", "expand.grid", "tibble", "data.table", "transform", "mutate"))) {
    names(node)
  }
}

add_formula_variables <- function(needs) {
  while (length(names <- setdiff(names(needs$in_formulas), c(needs$columns, names(needs$values))))) {
    add_value(needs, names[[1]], needs$in_formulas[[names[[1]]]])
  }
}

# The workspace's S3 methods, for the generics that are called and for the classes of the objects.
add_methods <- function(needs) {
  repeat {
    generics <- c(names(needs$values), names(needs$from_packages))
    is_needed <- function(name) {
      is_named <- any(startsWith(name, paste0(generics, "."))) || any(endsWith(name, sprintf(".%s", needs$classes)))
      is_named && is_own_function(globalenv()[[name]]) && utils::isS3method(name, envir = globalenv())
    }
    methods <- Filter(is_needed, setdiff(ls(globalenv()), names(needs$values)))
    if (!length(methods)) break
    for (name in methods) add_value(needs, name, globalenv()[[name]])
  }
}

package_of <- function(place) {
  name <- environmentName(place)
  if (identical(place, baseenv()) || isNamespace(place) || startsWith(name, "package:")) sub("^package:", "", name)
}

# In the order of their attachment, so that the same one masks the others. R's default packages need no call.
attached_order <- function(packages) {
  packages <- sort(setdiff(packages, c(default_packages, ".GlobalEnv")), method = "radix")
  packages[order(-match(sprintf("package:%s", packages), search(), nomatch = 0))]
}

holds_data <- function(node) {
  if (is.call(node) || is.pairlist(node) || (is.list(node) && !is.object(node))) {
    any(vapply(as.list(node), holds_data, logical(1)))
  } else {
    is.data.frame(node) || (is.atomic(node) && length(node) > 20)
  }
}

# Without its source reference, a function has the same text in the console and in a knitted document.
definition <- function(name, value) {
  if (holds_data(as.list(value))) {
    refuse("`%s` has data spliced into its code, which is stored and shared. Let it name an object instead.", name)
  }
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
