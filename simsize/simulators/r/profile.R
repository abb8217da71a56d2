# Stands in for the user's .Rprofile, and then runs it, so that the files which it reads are recorded too.
local({
  server <- new.env(parent = baseenv())
  sys.source(file.path(Sys.getenv("SIMSIZE_CODE"), "files.R"), server, keep.source = FALSE)
  server$watch_files()
  options(simsize.server = server)

  chosen <- Sys.getenv("SIMSIZE_PROFILE")
  # An R that the simulator starts gets the user's profile, and not this one.
  if (nzchar(chosen)) Sys.setenv(R_PROFILE_USER = chosen) else Sys.unsetenv("R_PROFILE_USER")
  profiles <- if (nzchar(chosen)) chosen else c(".Rprofile", "~/.Rprofile")
  profile <- profiles[file.exists(profiles)][1]
  if (!is.na(profile)) {
    # One that was sent to this host may ask for a package that only the user's own computer has.
    sent <- basename(dirname(profile)) == ".simsize-path"
    if (sent) try(source(profile), silent = TRUE) else source(profile)
    read <- server$take_files()$read
    # A personal profile that defines nothing only sets prompts and mirrors, which may differ between hosts.
    if (profile == ".Rprofile" || (!sent && length(ls(globalenv())) > 0)) server$of_profile <- read
  }
})
