# Arguments: a folder with table.csv, then the lags, the warm-up, the draws and the factors (0: Cholesky).
# Writes the processor seconds, the coefficients and the last period's covariances, as doubles.
arguments <- commandArgs(trailingOnly = TRUE)
sizes <- as.integer(arguments[2:5])
data <- as.matrix(read.csv(file.path(arguments[1], "table.csv")))

library(bayesianVARs)
set.seed(1)
lags <- specify_prior_phi(data, lags = sizes[1], prior = "HS", global_grouping = "olcl-lagwise")
errors <- if (sizes[4]) {
  specify_prior_sigma(data, type = "factor", factor_factors = sizes[4], quiet = TRUE)
} else {
  specify_prior_sigma(data, type = "cholesky", quiet = TRUE)
}
taken <- system.time(fit <- bvar(
  data, sizes[1], draws = sizes[3], burnin = sizes[2], prior_phi = lags, prior_sigma = errors, quiet = TRUE
))
writeBin(c(sum(taken[1:2]), fit$PHI, vcov(fit)), file.path(arguments[1], "draws"))
