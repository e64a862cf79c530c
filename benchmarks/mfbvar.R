# Arguments: a folder with table.csv (monthly series first), then the lags, the warm-up and the draws.
# Writes the processor seconds, and then the draws of the given column, as doubles.
arguments <- commandArgs(trailingOnly = TRUE)
sizes <- as.integer(arguments[2:5])
table <- read.csv(file.path(arguments[1], "table.csv"), row.names = 1)
quarterly <- colMeans(is.na(table)) > 0.5

RcppParallel::setThreadOptions(numThreads = 1)
set.seed(1)
prior <- mfbvar::set_prior(
  Y = as.matrix(table), freq = ifelse(quarterly, "q", "m"), aggregation = "triangular",
  n_lags = sizes[1], n_burnin = sizes[2], n_reps = sizes[3]
)
taken <- system.time(fit <- mfbvar::estimate_mfbvar(prior, prior = "minn", variance = "csv"))
writeBin(c(sum(taken[1:2]), fit$Z[, sizes[4], ]), file.path(arguments[1], "draws"))
