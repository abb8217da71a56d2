# From R's arguments to the keys of a study file, and to the options of commands. The program checks them all.

design_table <- function(design) {
  require_names(design, "design", "list(n = 20:600)")
  lapply(design, parameter_entry)
}

parameter_entry <- function(values) {
  if (is.list(values) || length(values) == 1) {
    return(values)
  }
  if (is.factor(values)) values <- as.character(values)
  if (!is.numeric(values) || inherits(values, "AsIs")) {
    return(list(choices = I(values)))
  }
  range_entry(values)
}

# Numbers that are not evenly spaced are choices.
range_entry <- function(values) {
  bounds <- list(min = min(values), max = max(values))
  steps <- unique(signif(diff(sort(values)), 10))
  if (length(values) == 2 || (identical(as.numeric(steps), 1) && all(values == round(values)))) {
    bounds
  } else if (length(steps) == 1) {
    c(bounds, step = steps)
  } else {
    list(choices = I(values))
  }
}

# `assume` holds for every scenario, and a scenario's own values win. Power is that of `alternative`.
scenario_tables <- function(assume, scenarios) {
  require_names(assume, "assume", "list(delta = 2.5)")
  require_names(scenarios, "scenarios", "list(null = list(delta = 0))")
  if (!"alternative" %in% names(scenarios) && (length(assume) || all(tolower(names(scenarios)) == "null"))) {
    scenarios <- c(list(alternative = list()), scenarios)
  }
  lapply(scenarios, function(own) {
    require_names(own, "A scenario", "list(delta = 0)")
    values <- as.list(assume)
    values[names(own)] <- own
    stats::setNames(lapply(values, scenario_value), as.character(names(values)))
  })
}

# The scenario under which a study's power is found.
main_scenario <- function(study) {
  scenarios <- names(study$data$assumptions)
  if ("alternative" %in% scenarios) "alternative" else scenarios[[1]]
}

# The scenarios that agree with the main one about an assumption. A null hypothesis keeps its own effect.
sharing <- function(study, name) {
  scenarios <- study$data$assumptions
  assumed <- scenarios[[main_scenario(study)]][[name]]
  names(Filter(function(values) identical(values[[name]], assumed), scenarios))
}

in_scenarios <- function(study, assume) {
  entries <- list()
  for (name in names(assume)) entries[paste0(sharing(study, name), ".", name)] <- assume[name]
  entries
}

# An assumption's name for --vary, which needs a scenario where they differ.
varied_name <- function(study, name) {
  if (length(sharing(study, name)) == length(study$data$assumptions)) name else paste0(main_scenario(study), ".", name)
}

scenario_value <- function(value) {
  if (!is_plain(value)) {
    refuse(paste(
      "An assumption is a finite number, a text, or a vector, list or matrix of them.",
      "Anything else can be a default argument, or an object that the function names."
    ))
  }
  if (is.matrix(value)) {
    list(array = lapply(asplit(unname(value), 1), as.list))
  } else if (is.list(value) || length(value) > 1) {
    lapply(value, scenario_value) # with names it is a table, and without them a list
  } else {
    unname(value)
  }
}

is_plain <- function(value) {
  if (is.object(value) || length(dim(value)) > 2 || !length(value)) {
    return(FALSE)
  }
  is.list(value) || (is.atomic(value) && !anyNA(value) && !any(is.infinite(value)))
}

# A value as a study file has it, which is how `revise` takes it.
toml_text <- function(value) {
  if (!is.list(value) && !inherits(value, "AsIs")) {
    return(as.character(jsonlite::toJSON(value, auto_unbox = TRUE, digits = NA)))
  }
  entries <- vapply(unclass(value), toml_text, "", USE.NAMES = FALSE)
  if (is.null(names(value))) {
    sprintf("[%s]", toString(entries))
  } else {
    sprintf("{%s}", toString(paste(encodeString(names(value), quote = '"'), "=", entries)))
  }
}

require_names <- function(values, argument, example) {
  if (length(values) && (is.null(names(values)) || !all(nzchar(names(values))))) {
    refuse("%s needs a name for each entry, as in %s.", argument, example)
  }
}

# Formulas or strings, as a named list of texts. A number from the workspace stands for its value, unless its name
# is `reserved`. `namer` names an entry that has no name.
expressions <- function(given, argument, reserved = NULL, namer = NULL) {
  entries <- if (inherits(given, "formula")) list(given) else as.list(given)
  code <- lapply(entries, function(entry) {
    if (is.character(entry) && length(entry) == 1) {
      return(entry)
    }
    if (!inherits(entry, "formula") || length(entry) != 2) {
      refuse("%s takes formulas with nothing on their left, such as ~ 2 * n.", argument)
    }
    if (is.null(reserved)) entry[[2]] else with_numbers(entry, reserved)
  })
  texts <- lapply(code, function(entry) if (is.character(entry)) entry else deparse1(entry))
  given_names <- if (is.null(names(texts))) character(length(texts)) else names(texts)
  if (is.null(namer)) {
    require_names(texts, argument, "list(type_1 = ~ null.reject)")
  } else {
    given_names[!nzchar(given_names)] <- vapply(texts[!nzchar(given_names)], namer, character(1))
  }
  if (length(texts)) stats::setNames(texts, make.unique(given_names, "_"))
}

with_numbers <- function(formula, reserved) {
  names <- setdiff(all.vars(formula), reserved)
  values <- mget(names, environment(formula), ifnotfound = list(NULL), inherits = TRUE)
  numbers <- Filter(function(value) is.numeric(value) && length(value) == 1, values)
  code <- do.call(substitute, list(formula[[2]], lapply(numbers, as.double)))
  if (!length(all.vars(code))) {
    refuse(
      "%s names no design parameter, and no simulated mean such as alternative.reject. Add the scenario's name.",
      deparse1(formula)
    )
  }
  code
}

objective_name <- function(text) {
  if (identical(make.names(text), text)) chartr(".", "_", text) else "total"
}

# `sites <= 24` is sites_max, so that a later limit on the same thing, and only that, replaces it.
constraint_name <- function(text) {
  code <- str2lang(text)
  comparison <- if (is.call(code)) as.character(code[[1]]) else ""
  end <- NULL
  if (comparison %in% c("<", "<=", ">", ">=")) {
    is_bound <- vapply(code[-1], function(side) !length(all.vars(side)), logical(1))
    end <- if (xor(startsWith(comparison, "<"), is_bound[[1]])) "max" else "min"
    code <- if (any(is_bound)) code[[1 + which(!is_bound)]] else call("-", code[[2]], code[[3]])
  }
  words <- c("*" = " times ", "/" = " per ", "+" = " plus ", "-" = " less ", "<" = " below ", ">" = " above ")
  subject <- deparse1(code)
  for (sign in names(words)) subject <- gsub(sign, words[[sign]], subject, fixed = TRUE)
  name <- paste(c(regmatches(subject, gregexpr("[[:alnum:]]+", subject))[[1]], end), collapse = "_")
  sub("^([0-9])", "of_\\1", name)
}

# `known` has the names that belong to the question, whatever the workspace holds.
question_tables <- function(known, minimise, maximise, subject_to, outcomes) {
  outcomes <- expressions(outcomes, "outcomes")
  known <- c(known, "reject", names(outcomes))
  minimize <- expressions(minimise, "minimise", known, objective_name)
  maximize <- expressions(maximise, "maximise", known, objective_name)
  known <- c(known, names(minimize), names(maximize))
  constraints <- expressions(subject_to, "subject_to", known, constraint_name)
  list(minimize = minimize, maximize = maximize, constraints = constraints, outcomes = outcomes)
}

as_json <- function(keys) {
  keys <- Filter(length, keys)
  jsonlite::toJSON(keys, auto_unbox = TRUE, digits = NA, pretty = TRUE, null = "null", na = "null")
}

number_text <- function(values) {
  if (is.numeric(values)) vapply(values, format, "", digits = 15, scientific = FALSE) else as.character(values)
}

list_text <- function(values) {
  paste(number_text(values), collapse = ",")
}

# A range is LOW:HIGH or LOW:HIGH:STEP, and choices are A,B,C.
range_text <- function(values) {
  entry <- parameter_entry(values)
  if (!is.list(entry)) {
    number_text(entry)
  } else if (is.null(entry$choices)) {
    paste(number_text(unlist(entry[c("min", "max", "step")])), collapse = ":")
  } else {
    list_text(unclass(entry$choices))
  }
}

# --flag NAME=TEXT for each entry.
named_options <- function(flag, entries, text = number_text) {
  unlist(lapply(names(entries), function(name) c(flag, paste0(name, "=", text(entries[[name]])))))
}

design_option <- function(design, text = number_text) {
  require_names(design, "A design", "n = 200")
  if (length(design)) c("--design", paste0(names(design), "=", vapply(design, text, ""), collapse = ","))
}

option <- function(flag, value) {
  if (length(value)) paste0(flag, "=", number_text(value))
}
