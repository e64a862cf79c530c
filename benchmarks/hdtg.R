# Draws from hdtg. Arguments: a folder that holds the problem as raw doubles, the sampler, its
# integration time (0 for hdtg's default), and the number of draws.
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
time <- as.numeric(arguments[3])
count <- as.integer(arguments[4])
read <- function(name) {
  path <- file.path(folder, name)
  readBin(path, "double", file.size(path) / 8)
}
mean <- read("mean")
lower <- read("lower")
upper <- read("upper")
position <- read("start")
precision <- matrix(read("precision"), length(mean))
clock <- function() proc.time()[["elapsed"]]
set.seed(1)

if (arguments[2] == "zigzag") {
  # The default time needs an eigenvalue, which a Gibbs sampler could keep, so it is not timed.
  if (time == 0) time <- sqrt(2 / min(eigen(precision, TRUE, only.values = TRUE)$values))
  # The development version spells this argument stepSize.
  step <- setNames(list(time), intersect(c("stepsize", "stepSize"), names(formals(hdtg::zigzagHMC))))
  began <- clock()
  draws <- do.call(hdtg::zigzagHMC, c(list(count, 0, mean, precision, lower, upper, position), step))
} else {
  identity <- diag(length(mean))
  directions <- rbind(identity[is.finite(lower), ], -identity[is.finite(upper), ])
  offsets <- c(-lower[is.finite(lower)], upper[is.finite(upper)])
  draws <- matrix(0, count, length(mean))
  began <- clock()
  for (i in seq_len(count)) {
    position <- hdtg::harmonicHMC(
      1, 0, mean, chol(precision), directions, offsets, position, time, precFlg = TRUE
    )[1, ]
    draws[i, ] <- position
  }
}
writeBin(c(clock() - began, t(draws)), file.path(folder, "draws"))
