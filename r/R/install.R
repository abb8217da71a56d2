#' Install the simsize program
#'
#' The package does its work through the `simsize` program. `install_simsize()` puts the matching release of it into
#' a private environment under [tools::R_user_dir()], with uv or else with Python 3.11 or later. The program is looked
#' for in the environment variable `SIMSIZE_PROGRAM`, then in that private environment, and then on the `PATH`.
#'
#' @param source The git URL of simsize, or the path of a clone. By default it is where this package came from.
#' @return `install_simsize()` returns the program's path, invisibly. `has_simsize()` says whether a program is found.
#' @examples
#' if (!has_simsize() && interactive()) install_simsize()
#' @export
install_simsize <- function(source = NULL) {
  requirement <- requirement_of(source)
  folder <- environment_folder()
  dir.create(dirname(folder), recursive = TRUE, showWarnings = FALSE)
  message("Installing the simsize program into ", folder, ". This takes a minute or two.")
  uv <- Sys.which("uv")
  if (nzchar(uv)) {
    run_installer(uv, c("venv", "--allow-existing", "--python", ">=3.11", folder))
    run_installer(uv, c("pip", "install", "--python", in_environment("python"), "--reinstall-package", "simsize",
                        requirement))
  } else {
    run_installer(find_python(), c("-m", "venv", "--clear", folder))
    run_installer(in_environment("python"), c("-m", "pip", "install", "--disable-pip-version-check", requirement))
  }
  suppressMessages(run_program("init")) # the program refuses a package of another release
  invisible(in_environment("simsize"))
}

#' @rdname install_simsize
#' @export
has_simsize <- function() {
  nzchar(find_program())
}

environment_folder <- function() {
  file.path(tools::R_user_dir("simsize", "data"), paste0("program-", utils::packageVersion("simsize")))
}

in_environment <- function(program) {
  file.path(environment_folder(), if (.Platform$OS.type == "windows") "Scripts" else "bin", executable(program))
}

# What pip is to install. remotes and pak record in DESCRIPTION where they got this package.
requirement_of <- function(source, origin = utils::packageDescription("simsize")) {
  commit <- NULL
  if (is.null(source) && identical(origin$RemoteType, "local")) {
    source <- dirname(origin$RemoteUrl) # the package is the folder r/ of a clone
  } else if (is.null(source)) {
    source <- origin$RemoteUrl
    commit <- origin$RemoteSha
  }
  if (is.null(source)) {
    refuse(paste(
      "This package does not record where it came from.",
      'Give the git URL of simsize or the path of a clone, as in install_simsize("~/simsize").'
    ))
  }
  if (is.null(commit) && dir.exists(source)) {
    return(normalizePath(source))
  }
  if (dir.exists(source)) {
    source <- paste0("file:///", sub("^/", "", utils::URLencode(normalizePath(source, "/"))))
  }
  source <- sub("^([^/@:]+@[^/:]+):", "ssh://\\1/", sub("^git\\+", "", source)) # pip lacks git's short form
  paste(c(paste0("git+", source), commit), collapse = "@")
}

find_python <- function() {
  is_recent <- c("-c", "import ensurepip, sys; sys.exit(sys.version_info < (3, 11))")
  for (python in Sys.which(c("python3", "python", "py", paste0("python3.", 20:11)))) {
    if (nzchar(python) && keeping_seed(processx::run(python, is_recent, error_on_status = FALSE))$status == 0) {
      return(python)
    }
  }
  abort(paste(
    "Installing needs uv, or Python 3.11 or later with its venv module, and neither is on the PATH.",
    "Get uv from https://docs.astral.sh/uv/ or Python from https://www.python.org/downloads/,",
    "restart R, and run install_simsize() again."
  ), "simsize_not_installed")
}

run_installer <- function(program, words) {
  ran <- keeping_seed(processx::run(program, words, error_on_status = FALSE, stderr_to_stdout = TRUE))
  if (ran$status != 0) {
    lines <- utils::tail(strsplit(ran$stdout, "\n")[[1]], 15)
    abort(paste(c("The simsize program could not be installed:", lines), collapse = "\n"), "simsize_not_installed")
  }
}
