# Rscript peers.R METHOD IN OUT. IN holds pairs of vectors, a sample and its points, each after its
# length. OUT gets one value per point: a density, a cdf or a bandwidth. NaN marks a failure.
arguments <- commandArgs(trailingOnly = TRUE)
spline <- function(y) logspline::logspline(y, error.action = 2)
mixture <- function(y) {
  suppressMessages(library(mclust))
  densityMclust(y, plot = FALSE, verbose = FALSE)
}
methods <- list(
  bandwidth = function(y, x) rep(bw.SJ(y), length(x)),
  logspline = function(y, x) logspline::dlogspline(x, spline(y)),
  logspline_cdf = function(y, x) logspline::plogspline(x, spline(y)),
  mclust = function(y, x) predict(mixture(y), x),
  mclust_cdf = function(y, x) mclust::cdfMclust(mixture(y), x)$y,
  # locfit at its best: the neighbourhood that minimises its own AIC.
  locfit = function(y, x) {
    suppressMessages(library(locfit))
    fits <- lapply(c(0.03, 0.05, 0.1, 0.2, 0.4, 0.7), function(share) {
      try(locfit.raw(y, alpha = share, maxk = 2000), silent = TRUE)
    })
    fits <- Filter(function(fit) !inherits(fit, "try-error"), fits)
    aic <- sapply(fits, function(fit) -2 * fit$dp["lk"] + 2 * fit$dp["df1"])
    predict(fits[[which.min(aic)]], x)
  }
)
input <- file(arguments[2], "rb")
output <- file(arguments[3], "wb")
vector <- function() {
  size <- readBin(input, "double")
  if (length(size)) readBin(input, "double", size)
}
while (!is.null(y <- vector())) {
  x <- vector()
  found <- tryCatch(methods[[arguments[1]]](y, x), error = function(e) NULL)
  writeBin(as.double(if (length(found) == length(x)) found else rep(NaN, length(x))), output)
}
close(output)
