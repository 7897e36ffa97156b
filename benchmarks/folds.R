# mgcv's nei, from a file with one line for each row of the data, listing the rows (from 1) that are
# dropped to predict it.
read_folds <- function(path) {
  drop <- lapply(strsplit(readLines(path), " "), as.integer)
  rows <- seq_along(drop)
  nei <- list(unlist(drop), cumsum(lengths(drop)), rows, rows)
  # The names changed after 1.9-0, and mgcv silently leaves one out if it does not know them.
  names(nei) <- if (packageVersion("mgcv") <= "1.9.0") c("k", "m", "i", "mi") else
    c("a", "ma", "d", "md")
  nei
}
