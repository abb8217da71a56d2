# Seeds each call, and sees what the user's code does with the generator.

# Whether a state is as set.seed() or RNGkind() leaves it: they fill it by the rule x -> 69069 x + 1.
is_fresh <- function(state) {
  last <- as.double(state[length(state) - 1:0])
  length(state) < 3 || isTRUE((69069 * last[1] + 1 - last[2]) %% 2^32 == 0)
}

# A string that tells one state from another, and is empty if the call left the generator as it was seeded.
# If it set a seed and then put the state back, the string is `own_seed` and that seed, unless `own_seed` is empty.
state_digest <- function(seeded, own_seed) {
  state <- user$.Random.seed
  if (!is.null(state) && !identical(state, seeded)) return(paste(state[1:7], collapse = " "))
  if (nzchar(own_seed) && !is.null(reseeded)) paste0(own_seed, ":", as.integer(reseeded[1])) else ""
}

call_seed <- 1
forks <- 0
reseeded <- NULL # the first seed that the call set itself
seed_shift <- 0 # added to each such seed, to see how much depends on it
shifted <- FALSE # whether that has happened in this request

note_seed <- function(seed) {
  if (is.null(reseeded)) reseeded <<- seed
  if (seed_shift == 0 || !is.numeric(seed)) return(seed)
  shifted <<- TRUE
  (as.double(seed) + seed_shift) %% .Machine$integer.max
}

seed_call <- function(seed, shift = 0) {
  seed_shift <<- 0
  set.seed(seed)
  seed_shift <<- shift
  call_seed <<- seed
  forks <<- 0
  if (isNamespaceLoaded("dqrng")) seed_dqrng()
  reseeded <<- NULL
}

# dqrng has a generator of its own, which would otherwise run on from one replicate to the next.
seed_dqrng <- function(...) asNamespace("dqrng")$dqset.seed(call_seed)

# mclapply() seeds its children from the clock, unless the generator is L'Ecuyer's. Here they take their seeds
# from the call's, so that a replicate can be run again.
seed_forks <- function(...) {
  home <- asNamespace("parallel")
  if (!exists("mc.set.stream", home, inherits = FALSE)) return() # Windows does not fork
  count <- function() forks <<- forks + 1
  seed_child <- function() {
    if (RNGkind()[1] == "L'Ecuyer-CMRG") return(FALSE)
    set.seed(call_seed)
    seed_call(sample.int(.Machine$integer.max, forks + 1, replace = TRUE)[forks + 1])
    TRUE
  }
  prepend("mc.advance.stream", bquote(.(count)()), home)
  prepend("mc.set.stream", bquote(if (.(seed_child)()) return(invisible())), home)
}

watch_generator <- function() {
  prepend("set.seed", bquote(seed <- .(note_seed)(seed)))
  setHook(packageEvent("dqrng", "onLoad"), seed_dqrng)
  if (isNamespaceLoaded("parallel")) seed_forks() else setHook(packageEvent("parallel", "onLoad"), seed_forks)
}
