# Turns what the user's function returned into named numbers.

# A test's result has some entries of two numbers. They get the names that broom gives them.
flatten_test <- function(test) {
  test <- unclass(test)
  if (length(test$conf.int) == 2) test[c("conf.low", "conf.high")] <- as.list(test$conf.int)
  for (name in c("estimate", "parameter")) {
    if (length(test[[name]]) %in% 2:9) test[paste0(name, seq_along(test[[name]]))] <- as.list(test[[name]])
  }
  test
}

# The numbers in a table with a row for each term, named as "TERM<tab>COLUMN". NULL if its rows have no names.
flatten_table <- function(table) {
  texts <- Filter(function(column) is.character(column) || is.factor(column), table)
  terms <- if ("term" %in% names(texts)) texts$term else if (length(texts) > 0) do.call(paste, unname(texts))
  if (is.null(terms) && is.character(attr(table, "row.names"))) terms <- rownames(table)
  numbers <- Filter(function(column) (is.numeric(column) || is.logical(column)) && is.null(dim(column)), table)
  if (is.null(terms) || length(numbers) == 0) return(NULL)
  labels <- outer(make.unique(as.character(terms)), names(numbers), paste, sep = "\t")
  structure(unlist(numbers, use.names = FALSE), names = c(labels))
}

# A value with a name for each entry, where it is clear what they should be. batch.py names those called "<tab>1" on.
with_names <- function(value, request) {
  if (inherits(value, "htest")) return(flatten_test(value))
  if (is.matrix(value) && !is.null(colnames(value))) value <- as.data.frame(unclass(value))
  if (is.data.frame(value) && nrow(value) > 1 && !request$vectorised) {
    flat <- flatten_table(value)
    if (!is.null(flat)) return(flat)
  }
  if (!is.atomic(value)) return(value)
  wanted <- "reject" %in% setup$expects
  if (is.null(names(value))) {
    if (length(value) == 1 && is.na(value)) return(structure(list(), names = character())) # all are missing
    entries <- if (request$vectorised) list(value) else as.list(value)
    binary <- is.logical(value) || (wanted && is.numeric(value) && all(value %in% c(0, 1, NA)))
    if (binary && (wanted || length(entries) == 1)) return(list(reject = value))
    if (binary || is.numeric(value)) return(structure(entries, names = paste0("\t", seq_along(entries))))
  } else if (wanted && comparison && is.logical(value) && length(value) == 1 && !identical(names(value), "reject")) {
    return(c(value[nzchar(names(value))], reject = value[[1]]))
  }
  value
}

# Why a named entry is not `size` numbers, or NULL if it is. Each text goes on from "The simulator returned".
entry_fault <- function(name, entry, request) {
  if (!(is.numeric(entry) || is.logical(entry) || is.null(entry) || identical(entry, NA_character_))) {
    return(sprintf("a value of class %s for '%s'. Return a number, TRUE, FALSE or NA.", class(entry)[1], name))
  }
  if (request$vectorised && length(entry) != request$size) {
    return(sprintf(
      "%.0f values for '%s' when asked for %.0f replicates. Return one entry for each.",
      length(entry), name, request$size
    ))
  }
  if (!request$vectorised && length(entry) > 1) {
    sprintf(
      paste(
        "%.0f values for '%s', where one replicate has one. If they are the rows of a table, give it a column `term`.",
        "To simulate many at once, add an argument `replicates`."
      ),
      length(entry), name
    )
  }
}

# A call's value as its `labels` and `numbers`. Or else `error`, when this replicate failed, or `malformed`, when
# the function must be changed.
encode <- function(value, request) {
  if (inherits(value, "try-error")) value <- attr(value, "condition")
  if (inherits(value, "condition")) {
    return(list(error = clip(c(if (inherits(value, "warning")) "Warning:" else "Error:", conditionMessage(value)))))
  }
  if (length(value) == 0 && is.null(names(value))) {
    return(list(error = sprintf("The simulator returned nothing (%s).", deparse(value)[1])))
  }
  value <- with_names(value, request)
  labels <- names(value)
  if (is.character(value) && is.null(labels)) return(list(error = clip(c("The simulator returned a string:", value))))
  if (!(is.list(value) || is.atomic(value)) || is.null(labels) || anyNA(labels) || !all(nzchar(labels))) {
    return(list(malformed = "a value without a name. Name it, as in list(p = p_value), or return NA for a failure."))
  }
  if (anyDuplicated(labels)) return(list(malformed = sprintf("'%s' twice. Rename one.", labels[anyDuplicated(labels)])))
  if (length(labels) > setup$outcomes) {
    return(list(malformed = sprintf("%d names, past the limit of %d. Return fewer.", length(labels), setup$outcomes)))
  }
  numbers <- vector("list", length(labels))
  for (i in seq_along(labels)) {
    entry <- value[[i]]
    fault <- entry_fault(labels[i], entry, request)
    if (is.null(fault)) {
      numbers[[i]] <- if (length(entry) == 0) NaN else as.double(entry)
    } else if (labels[i] %in% setup$expects || startsWith(labels[i], "\t")) {
      return(list(malformed = fault))
    }
  }
  kept <- lengths(numbers) > 0 # labels, fitted models and the like are left out
  if (length(kept) > 0 && !any(kept)) {
    said <- if (is.character(value[[1]])) c("It was:", value[[1]])
    return(list(error = clip(c("The simulator returned", entry_fault(labels[1], value[[1]], request), said))))
  }
  numbers <- as.double(unlist(numbers))
  numbers[is.na(numbers)] <- NaN # NA is a signalling NaN, which NumPy warns of
  list(labels = labels[kept], numbers = numbers)
}
