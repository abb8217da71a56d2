"""Run one batch of replicates: in Python, in R, or by any command. `languages.load` is the way in."""
