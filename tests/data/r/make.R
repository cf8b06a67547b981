# Writes the files beside it, from the voles of ../field_inputs. Run it in this folder.
table <- read.csv("../field_inputs/two_d_array.csv", row.names = 1, check.names = FALSE)
land <- aperm(array(t(table), c(3, 5, 6)), c(2, 1, 3))
land[2, , 2] <- NA
saveRDS(land, "bare.rds", compress = FALSE)
dimnames(land) <- list(NULL, NULL, rownames(table))
saveRDS(land, "named.rds", compress = "xz", version = 2)
voles <- list(land = land, links = rbind(c(1, 2), c(2, 5)), sex = factor(rep(c("f", "m"), 3)))
save(voles, file = "geomorph.rda", compress = "bzip2")
dimnames(land) <- list(c("tip", "brow", "crown", "nape", "chin"), c("X", "Y", "Z"), rownames(table))
saveRDS(land, "array.rds")
gpa <- structure(list(coords = land, Csize = 1:6, consensus = land[, , 1]), class = "gpagen")
raw <- 2 * land
save(gpa, raw, file = "workspace.RData")
table[2, 4:6] <- NA
saveRDS(as.matrix(table), "matrix.rds")
saveRDS(data.frame(
  specimen = factor(rep(rownames(table), each = 5)), landmark = 1:5,
  x = c(land[, 1, ]), y = c(land[, 2, ]), z = c(land[, 3, ])
), "frame.rds")
saveRDS(1:1e11, "sequence.rds")
