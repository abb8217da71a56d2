test_that("a study answers, is revised for free, and stays a value", {
  in_new_folder()
  set.seed(5)
  before <- list(.Random.seed, getwd())
  s <- z_study(scenarios = list(null = list(delta = 0)), describe = list(type_1 = ~null.reject))
  expect_identical(list(.Random.seed, getwd()), before)
  size <- as.data.frame(s)$n
  expect_true(z_power(size) >= 0.9 && size < 160)

  cap <- 200
  lower <- update(s, power = 0.8, subject_to = ~ n <= cap)
  expect_true(z_power(as.data.frame(lower)$n) >= 0.8 && as.data.frame(lower)$n < size)
  expect_identical(lower$data$spent, s$data$spent)
  expect_output(print(lower), "n <= 200", fixed = TRUE)
  expect_identical(as.data.frame(open_study("z"))$n, as.data.frame(lower)$n)

  # The study now asks for 80%, and s still asks for 90%. The power of 110 is 0.84.
  expect_warning(choose_design(s, n = 110, replicates = 1000), "choose_design(s, n = ", fixed = TRUE,
                 class = "simsize_not_confirmed")
  chosen <- choose_design(lower, n = 130, replicates = 1000)
  expect_identical(subset(as.data.frame(chosen), chosen)$n, 130L)
  expect_false(any(as.data.frame(lower)$chosen))
  expect_match(knitr::knit_print(chosen), "type\\_1", fixed = TRUE)

  expect_error(update(s, n = 150), class = "simsize_input_error")
  weaker <- update(s, assume = list(delta = 0.3))
  expect_true(z_power(as.data.frame(weaker)$n, 0.3) >= 0.9 && as.data.frame(weaker)$n < 290)
  suppressMessages(protocol(chosen, "protocol.md"))
  expect_match(paste(readLines("protocol.md"), collapse = " "), "130")
})

test_that("power, detectable effects and sizes are read off as data frames", {
  in_new_folder()
  s <- z_study()
  curve <- power_at(s, n = 120:140)
  expect_equal(curve$power, z_power(120:140), tolerance = 0.03)
  grDevices::pdf(NULL)
  expect_error(plot(curve), NA)
  grDevices::dev.off()
  effects <- detectable(s, "delta", n = 130, power = c(0.8, 0.9), replicates = 300)
  expect_equal(effects$value, (qnorm(c(0.8, 0.9)) + qnorm(0.975)) / sqrt(65), tolerance = 0.08)
  sizes <- size_table(s, delta = c(0.4, 0.5), replicates = 1000)
  expect_true(all(z_power(sizes$n, sizes$delta) >= 0.9))
  expect_identical(list_studies()$study, "z")
})

test_that("a script that is run again prints the same, and adds nothing", {
  in_new_folder()
  script <- c(
    "pilot <- data.frame(y = c(-1, 0, 1))",
    "spread <- function() sd(pilot$y)",
    "trial <- function(n) 1 - pnorm(rnorm(1, 0.4 / spread() * sqrt(n / 2)))",
    "s <- simsize(trial, list(n = 10:400), alpha = 0.025, power = 0.9, budget = 600, seed = 1, workers = 1)",
    "s; t <- update(s, power = 0.8); t; choose_design(t, n = 140, replicates = 500)"
  )
  first <- in_new_session(script)
  history <- simsize_command("history", "trial", timeline = TRUE)
  expect_identical(in_new_session(script), first)
  expect_identical(simsize_command("history", "trial", timeline = TRUE), history)
  expect_false(any(grepl("-1", readLines("simsize-files/trial.R"), fixed = TRUE)))
})

test_that("a changed object starts new evidence, and loses none of the old", {
  in_new_folder()
  spread <- 1
  trial <- function(n) 1 - pnorm(rnorm(1, 0.4 / spread * sqrt(n / 2)))
  s <- z_study(trial)
  spread <- 1.3
  messages <- capture_messages(wider <- z_study(trial))
  expect_match(messages, "set aside", all = FALSE)
  expect_gte(z_power(as.data.frame(wider)$n, 0.4 / 1.3), 0.9)
  lower <- suppressMessages(update(s, power = 0.8))
  expect_lt(as.data.frame(lower)$n, as.data.frame(s)$n)
  expect_identical(lower$data$spent, wider$data$spent)
})

test_that("stops and errors are conditions with classes", {
  in_new_folder()
  expect_error(z_study(function(n) runif(1)), "design-unused", class = "simsize_guard_error")
  fit_model <- function() stop("no convergence")
  expect_error(z_study(function(n) fit_model()), "fit_model.*no convergence", class = "simsize_simulator_error")
  expect_error(z_study(confidence = 2), class = "simsize_input_error")
  expect_error(open_study("absent"), class = "simsize_input_error")
})

test_that("an interrupt stops the workers, and keeps their work", {
  skip_on_os("windows")
  in_new_folder()
  writeLines(con = "session.R", c(
    "trial <- function(n) { Sys.sleep(0.01); 1 - pnorm(rnorm(1, 0.4 * sqrt(n / 2))) }",
    "options(simsize.progress = TRUE)",
    "simsize::simsize(trial, list(n = 10:400), alpha = 0.025, power = 0.9, budget = 2000, seed = 1, workers = 1)"
  ))
  session <- processx::process$new(rscript(), "session.R", env = session_environment(), stderr = "|")
  shown <- ""
  while (session$is_alive() && !grepl(" [1-9][0-9]?%", shown)) {
    session$poll_io(200)
    shown <- paste0(shown, session$read_error())
  }
  session$interrupt()
  session$wait()
  status <- attr(simsize_command("status", "trial"), "data")
  expect_identical(status$state, "stopped")
  expect_true(status$spent > 0 && status$spent < 2000)
})

test_that("a program of another release is refused", {
  needs_program()
  ran <- processx::run(find_program(), "init", env = c("current", SIMSIZE_CLIENT = "0.1.0"), error_on_status = FALSE)
  expect_match(ran$stdout, "install_simsize()", fixed = TRUE)
})
