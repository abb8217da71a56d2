# Describes how the user's function uses its arguments, and packs inputs in the forms that calling.py chose.

is_empty <- function(parts) vapply(parts, function(part) identical(part, quote(expr = )), TRUE)

head_of <- function(call) {
  head <- call[[1]]
  if (is.call(head) && identical(head[[1]], quote(`::`))) head <- head[[3]]
  if (is.name(head)) as.character(head) else "?"
}

# What `fun` does with the variable `name`, also in the user's other functions and under other names: the
# functions that it is passed to, "[,]" for two indices, and "$x" for the member x.
uses_of <- function(name, fun) {
  uses <- character()
  followed <- character()
  follow <- function(name, fun, label) {
    if (paste(label, name) %in% followed) return()
    followed <<- c(followed, paste(label, name))
    is_it <- function(part) identical(part, as.name(name))
    walk <- function(code) {
      if (!is.call(code) || !name %in% all.names(code)) return()
      parts <- as.list(code)[-1]
      head <- head_of(code)
      direct <- vapply(parts, is_it, TRUE)
      helper <- if (any(direct)) get0(head, user, mode = "function", inherits = FALSE)
      if (!is.null(helper)) {
        matched <- tryCatch(as.list(match.call(helper, code, envir = dots))[-1], error = function(error) list())
        for (formal in names(Filter(is_it, matched))) follow(formal, helper, head)
      } else if (head %in% c("<-", "=", "<<-") && isTRUE(direct[2]) && is.name(parts[[1]])) {
        follow(as.character(parts[[1]]), fun, label)
      } else if (head %in% c("$", "[[", "[") && direct[1]) {
        indices <- parts[-1][!is_empty(parts[-1])]
        members <- if (head == "$") as.character(indices) else unlist(Filter(is.character, indices))
        several <- length(parts) - sum(names(parts) == "drop") > 2
        uses <<- c(uses, if (several) "[,]" else head, if (length(members)) paste0("$", members))
      } else if (any(direct)) {
        uses <<- c(uses, head)
      }
      for (part in parts[!is_empty(parts)]) walk(part)
    }
    for (code in c(Filter(is.call, formals(fun)), body(fun))) walk(code)
  }
  dots <- (function(...) environment())()
  follow(name, fun, "")
  unique(uses)
}

# Whether anything can read an argument, or what is passed in `...`.
may_read <- function(name, fun) {
  in_use <- formals(fun)[!names(formals(fun)) %in% setup$given] # the study replaces the other defaults
  code <- c(all.names(body(fun)), unlist(lapply(Filter(is.language, in_use), all.names)))
  indirect <- c("match.call", "sys.call", "sys.calls", "environment", "UseMethod", "standardGeneric", "eval")
  direct <- if (name == "...") startsWith(code, "..") else code %in% c(name, "get", "mget")
  is.primitive(fun) || any(direct | code %in% indirect)
}

# Whether the function's result is a comparison, whose name, if it has one, came with a statistic by accident.
ends_in_comparison <- function(code) {
  if (!is.call(code)) return(FALSE)
  head <- head_of(code)
  last <- code[[length(code)]]
  if (head %in% c("<", ">", "<=", ">=")) return(!any(c("c", "setNames") %in% heads_of(Filter(is.call, as.list(code)))))
  if (head == "{" && is.call(last) && head_of(last) == "return") last <- last[[length(last)]]
  if (head == "{" && is.name(last)) { # the last line that mentions it must set it
    lines <- Filter(function(line) as.character(last) %in% all.names(line), as.list(code)[-length(code)])
    last <- if (length(lines)) lines[[length(lines)]]
  }
  head %in% c("{", "(", "return", "<-", "=") && ends_in_comparison(last)
}

defaults <- list() # of the arguments that may hold several inputs

# The value of a number, a truth value or plain arithmetic, which may name `constants`. NULL for any other code.
written_value <- function(code, constants) {
  arithmetic <- c("(", "+", "-", "*", "/", "^", "log", "exp", "sqrt")
  if (!all(all.names(code) %in% c(arithmetic, names(constants)))) return(NULL)
  value <- tryCatch(suppressWarnings(eval(code, constants, baseenv())), error = function(error) NULL)
  if ((is.numeric(value) || is.logical(value)) && length(value) == 1 && is.finite(value)) value
}

# The globals to which the script assigns such a value, as in EFFECT <- 0.5. R works a default out during the call,
# so they must still have that value, no function may assign them, and `fun` must not have the name for its own.
constants_of <- function(script, fun) {
  constants <- list()
  for (line in Filter(is.call, as.list(script))) {
    if (head_of(line) %in% c("<-", "=") && is.name(line[[2]])) {
      constants[[as.character(line[[2]])]] <- written_value(line[[3]], constants)
    }
  }
  used <- all.names(script)
  moving <- c(used[which(used == "<<-") + 1], names(formals(fun)), all.names(body(fun)))
  stands <- function(name) identical(get0(name, environment(fun)), constants[[name]])
  constants[Filter(stands, setdiff(names(constants), moving))]
}

# A default that is written out, in JSON. Any other may be private, and gives null.
written_default <- function(code, constants) {
  value <- written_value(code, constants)
  if (is.null(value)) "null" else if (is.logical(value)) tolower(value) else sprintf("%.17g", value)
}

# For each argument: its name, whether it is required, the names in its default, its uses, and its written default.
describe_arguments <- function(fun, script) {
  constants <- if (setup$stored && !is.primitive(fun)) constants_of(script, fun) else list()
  arguments <- formals(args(fun))
  bare <- is_empty(arguments)
  described <- lapply(names(arguments), function(name) {
    uses <- if (name == "...") character() else uses_of(name, fun)
    if (may_read(name, fun)) uses <- c(uses, "read")
    if (name %in% setup$groups && !bare[[name]]) {
      state <- user$.Random.seed
      defaults[[name]] <<- tryCatch(eval(arguments[[name]], environment(fun)), error = function(error) NULL)
      user$.Random.seed <- state
    }
    required <- bare[[name]] && name != "..." && !"missing" %in% uses
    told_apart <- any(c("missing", "hasArg") %in% uses) # so giving the default may not be the same as leaving it
    default <- if (bare[[name]] || told_apart) "null" else written_default(arguments[[name]], constants)
    c(name, required, counted(names(defaults[[name]])), counted(uses), default)
  })
  c(length(described), unlist(described))
}

# Moves inputs into the arguments that hold several, such as BOSSS's `design`.
pack <- function(inputs, groups, loose) {
  arguments <- inputs[names(inputs) %in% loose]
  for (name in names(groups)) {
    members <- inputs[intersect(groups[[name]]$members, names(inputs))]
    filled <- if (groups[[name]]$form == "default") defaults[[name]] else list()
    for (member in names(members)) filled[[member]] <- members[[member]]
    arguments[[name]] <- switch(groups[[name]]$form,
      default = if (length(members) > 0) filled,
      list = members,
      named = unlist(members),
      vector = unlist(members, use.names = FALSE),
      row = as.data.frame(members)
    )
  }
  arguments
}
