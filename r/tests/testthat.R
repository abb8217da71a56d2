library(testthat)
library(simsize)

test_check("simsize")
