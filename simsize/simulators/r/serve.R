# Runs a user's R function for simsize, with base R only.
#
# Each line on stdin says that a request, as R code, waits in the exchange folder. The reply goes to two files
# there, of NUL-ended texts and of doubles, and then a token is printed. So nothing that the user's code prints
# can be mistaken for a result. The first request loads the script, and each later one runs some calls. Every
# reply starts with the files and packages that have been used since the last.
#
# All of this, and the R files beside this one, lives outside the global environment, where the user may define
# or remove anything.
base::local(envir = base::getOption("simsize.server", base::new.env(parent = base::baseenv())), {
  options(simsize.server = NULL)
  jit <- compiler::enableJIT(0) # `attempt` turns it on again, for the user's code only
  profiled <- exists("watch_files", inherits = FALSE) # not so if .Renviron names another profile
  for (part in c(if (!profiled) "files", "conditions", "random", "arguments", "results")) {
    eval(parse(file.path(Sys.getenv("SIMSIZE_CODE"), paste0(part, ".R")), keep.source = FALSE))
  }
  if (!profiled) watch_files()
  exchange <- Sys.getenv("SIMSIZE_EXCHANGE")
  token <- Sys.getenv("SIMSIZE_TOKEN")
  Sys.unsetenv(c("SIMSIZE_EXCHANGE", "SIMSIZE_TOKEN", "SIMSIZE_CODE", "SIMSIZE_PROFILE"))
  user <- globalenv()

  next_request <- function() {
    input <- file("stdin") # opened afresh, as the user may call closeAllConnections()
    on.exit(close(input))
    if (length(readLines(input, n = 1)) == 0) quit(save = "no")
    eval(parse(file.path(exchange, "request"), keep.source = FALSE), baseenv())
  }

  counted <- function(texts) c(length(texts), texts)

  as_utf8 <- function(texts) {
    if (!l10n_info()$`UTF-8`) Encoding(texts[Encoding(texts) == "unknown" & validUTF8(texts)]) <- "UTF-8"
    enc2utf8(texts)
  }

  versioned <- character()
  take_versions <- function() {
    packages <- setdiff(loadedNamespaces(), versioned)
    versioned <<- c(versioned, packages)
    versions <- vapply(packages, function(package) as.character(getNamespaceVersion(package)), "")
    if ("base" %in% packages) versions <- c(R = versions[["base"]], versions)
    part_of_r <- c(
      "base", "compiler", "datasets", "graphics", "grDevices", "grid", "methods", "parallel", "splines", "stats",
      "stats4", "tcltk", "tools", "utils"
    )
    versions <- versions[!names(versions) %in% part_of_r]
    c(counted(names(versions)), counted(unname(versions)))
  }

  reply <- function(texts, numbers = NULL) {
    force(texts)
    files <- take_files()
    used <- c(
      counted(files$read), counted(files$appended), counted(files$replaced), counted(files$searched),
      counted(of_profile), as.character(started_programs), counted(killed), take_versions()
    )
    of_profile <<- killed <<- character()
    started_programs <<- FALSE
    texts <- as_utf8(as.character(c(used, texts)))
    while (sink.number() > 0) sink()
    withCallingHandlers(
      {
        writeBin(texts, file.path(exchange, "texts"), useBytes = TRUE)
        writeBin(as.double(numbers), file.path(exchange, "numbers"))
      },
      warning = function(condition) stop("error writing to connection: ", conditionMessage(condition)) # a full disk
    )
    cat(token)
    flush(stdout())
  }

  # Faults of the host are told by their English messages. A profile or the script may have chosen another language.
  speak_english <- function() {
    if (Sys.getenv("LANGUAGE") != "en") {
      Sys.setenv(LANGUAGE = "en")
      try(bindtextdomain(NULL), silent = TRUE) # forgets the translations in use, from R 4.2 on
    }
  }

  # Sorts strings by a language's rules, whatever the host's locale. Says whether that is possible.
  set_collation <- function(language) {
    if (capabilities("ICU")) {
      icuSetCollate(locale = language)
      return(TRUE)
    }
    for (locale in c("en_US.UTF-8", "English")) {
      if (nzchar(suppressWarnings(Sys.setlocale("LC_COLLATE", locale)))) return(TRUE)
    }
    FALSE
  }

  # A failed call in a reply: its message, its call stack, and the clues to a fault of the host.
  failure <- function(result) c("error", result$error, c(result$trace, "")[1], counted(clues))

  load_script <- function() {
    speak_english()
    if (is.character(setup$collation) && !set_collation(setup$collation)) return("unsorted")
    watch_packages()
    watch_generator()
    lines <- readLines(file.path(exchange, "script"), encoding = "UTF-8")
    origin <- srcfilecopy(setup$file, lines)
    code <- tryCatch(parse(text = lines, srcfile = origin, keep.source = TRUE, encoding = "UTF-8"), error = identity)
    if (inherits(code, "error")) return(failure(list(error = clip(conditionMessage(code)))))
    seed_shift <<- setup$shift
    set.seed(1) # whatever the script draws as it loads is then the same in every worker
    drew <- FALSE
    for (i in seq_along(code)) {
      before <- user$.Random.seed
      result <- attempt(code[i], TRUE)
      speak_english()
      if (!is.null(result$error)) return(failure(result))
      drew <- drew || !(identical(before, user$.Random.seed) || is_fresh(user$.Random.seed) ||
        any(c("library", "require") %in% all.names(code[[i]]))) # some packages draw a greeting
    }
    simulate <- get0(setup$name, user, mode = "function", inherits = FALSE) # stats has a simulate() too
    if (is.null(simulate)) return(c("undefined", Filter(function(name) is.function(user[[name]]), ls(user))))
    comparison <<- ends_in_comparison(body(simulate))
    c("loaded", drew, describe_arguments(simulate, code))
  }
  comparison <- FALSE

  run_calls <- function(request) {
    size <- request$size
    count <- request$calls
    # The file holds a seed for each call, and then each drawn input for every replicate.
    draws <- readBin(file.path(exchange, "draws"), "double", count * (1 + size * length(request$drawn)))
    deadline <- proc.time()[[3]] + request$seconds
    traces <- request$traces
    shifted <<- FALSE
    texts <- numbers <- vector("list", count)
    for (i in seq_len(count)) {
      arguments <- request$fixed
      for (j in seq_along(request$drawn)) {
        arguments[[request$drawn[j]]] <- draws[count + ((j - 1) * count + i - 1) * size + seq_len(size)]
      }
      if (length(request$groups) > 0) arguments <- pack(arguments, request$groups, request$loose)
      user$.Random.seed <- generator # undoes any RNGkind() of the last call
      seed_call(draws[i], request$shift)
      seeded <- user$.Random.seed
      called <- attempt(as.call(c(as.name(setup$name), arguments)), traces > 0)
      result <- if (is.null(called$error)) encode(called$value, request) else called
      traces <- traces - !is.null(called$error)
      texts[[i]] <- c(
        if (i <= request$states) state_digest(seeded, request$own_seed) else "",
        if (!is.null(result$error)) {
          failure(result)
        } else if (!is.null(result$malformed)) {
          c("malformed", result$malformed)
        } else {
          lacking <- length(result$numbers) == 0 || anyNA(result$numbers)
          c("returned", counted(called$warned), counted(result$labels), counted(if (lacking) clues))
        }
      )
      numbers[i] <- list(result$numbers)
      fatal <- !is.null(result$malformed) || (!is.null(result$error) && request$vectorised)
      if (fatal || length(killed) > 0 || proc.time()[[3]] >= deadline) break
    }
    reply(c(i, as.character(shifted), unlist(texts)), unlist(numbers))
    i
  }

  tryCatch(
    {
      setup <- next_request()
      reply(load_script())
      generator <- user$.Random.seed # of the kind that the script chose
      # Compiling would double the time of a start, and takes thousands of calls to pay.
      made <- 0
      while (made < 2000) made <- made + run_calls(next_request())
      for (name in c("attempt", "encode", "with_names", "entry_fault", "run_calls", "seed_call")) {
        assign(name, compiler::cmpfun(get(name)))
      }
      repeat run_calls(next_request())
    },
    interrupt = function(condition) quit(save = "no", status = 130)
  )
})
