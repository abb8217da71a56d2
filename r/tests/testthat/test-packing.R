objects_of <- function(trial) {
  unserialize(packed_simulator(trial, "trial", "trial.rds")$objects)
}

test_that("a function takes along what it, its formulas and its models name", {
  pilot <- data.frame(x = 1:5, y = c(2, 4, 5, 4, 9))
  knots <- 3
  y <- "an unrelated object"
  model <- y ~ poly(x, knots)
  fit <- lm(y ~ x, data = pilot)
  draw <- function() simulate(fit)
  trial <- function(n) tools::toTitleCase(lm(model, data.frame(x = 1:5, y = draw())))
  expect_named(objects_of(trial), c("fit", "knots", "model"))
  code <- packed_simulator(trial, "trial", "trial.rds")$code
  expect_true(any(startsWith(code, "draw <- function")))
})

test_that("what cannot travel is named", {
  connection <- textConnection("a")
  on.exit(close(connection))
  settings <- list(source = connection)
  expect_error(objects_of(function(n) settings), "`settings`.*connection", class = "simsize_input_error")
  adder <- function(k) function(x) x + k
  one <- adder(1)
  two <- adder(2)
  expect_error(objects_of(function(n) one(two(n))), "`k` for two different things")
  with_own_pi <- (function(pi) function() pi)(0.3)
  expect_error(objects_of(function(n) with_own_pi() * pi), "`pi` for two different things")
})

test_that("the workspace's methods, options and functions that are named by a string go along", {
  defined <- c("simulate.pilot_fit", "own_median")
  on.exit(rm(list = defined, envir = globalenv()))
  for (name in defined) assign(name, eval(quote(function(object, ...) 1), globalenv()), globalenv())
  before <- options(contrasts = c("contr.sum", "contr.poly"))
  on.exit(options(before), add = TRUE)
  code <- packed_simulator(function(n) do.call("own_median", simulate(n)), "trial", "trial.rds")$code
  expect_setequal(sub(" <- .*", "", grep("^[a-z].* <- function", code, value = TRUE)), c("trial", defined))
  expect_match(code, "options(contrasts = c(\"contr.sum\"", fixed = TRUE, all = FALSE)
})

test_that("calling a function in a list does not change what is packed", {
  draws <- list(normal = eval(quote(function(n) rnorm(n)), globalenv()))
  packed <- function() packed_simulator(function(n) draws$normal(n), "trial", "trial.rds")
  before <- packed()
  replicate(5, draws$normal(1))
  expect_identical(packed(), before)
})

test_that("an assumption keeps its shape, or is refused", {
  expect_identical(toml_text(scenario_value(c(a = 0.1, b = 0.2))), '{"a" = 0.1, "b" = 0.2}')
  expect_identical(toml_text(scenario_value(matrix(1:4, 2))), '{"array" = [[1, 3], [2, 4]]}')
  expect_error(scenario_value(c(1, Inf)), class = "simsize_input_error")
})

test_that("R's vectors become ranges and choices", {
  design <- list(a = 10:40, b = seq(4, 40, 2), c = c(0.5, 1.5), d = c(2, 3, 8), e = I(c(2, 4)), f = c("x", "y"), g = 7)
  expect_identical(
    vapply(design, range_text, ""),
    c(a = "10:40", b = "4:40:2", c = "0.5:1.5", d = "2,3,8", e = "2,4", f = "x,y", g = "7")
  )
})

test_that("a number from the workspace stands for its value, unless a parameter has its name", {
  n <- 5
  most <- 24
  tables <- question_tables("n", ~ 2 * n, NULL, list(~ n <= most, ~ total >= 10, ~ 1e5 >= n / 2), NULL)
  expect_identical(tables$minimize, list(total = "2 * n"))
  expect_identical(
    tables$constraints,
    list(n_max = "n <= 24", total_min = "total >= 10", n_per_2_max = "1e+05 >= n/2")
  )
  expect_error(question_tables("n", NULL, NULL, ~ most <= 36, NULL), "names no design parameter")
})

test_that("commands become R calls", {
  expect_identical(r_call("run", c("--more", "500")), "update(s, more = 500)")
  expect_identical(
    r_call("choose", c("--design", "n=5,test=t", "--or-safer")),
    'choose_design(s, n = 5, test = "t", or_safer = TRUE)'
  )
  expect_identical(r_call("history", "--answers"), 'simsize_command("history", s, answers = TRUE)')
})

test_that("the program is installed from where the package came", {
  origin <- list(RemoteType = "xgit", RemoteUrl = "git@example.org:team/simsize.git", RemoteSha = "abc")
  expect_identical(requirement_of(NULL, origin), "git+ssh://git@example.org/team/simsize.git@abc")
  expect_identical(requirement_of(tempdir(), origin), normalizePath(tempdir()))
  expect_error(requirement_of(NULL, list()), "Give the git URL")
})
