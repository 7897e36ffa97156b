# Writes a data set of R's, such as MASS::mcycle, to a CSV file.
arguments <- commandArgs(trailingOnly = TRUE)
write.csv(eval(str2lang(arguments[1])), arguments[2], row.names = FALSE)
