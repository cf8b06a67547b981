# For $what. Run `slddmm fit-linear` or `slddmm fit-em` on this file, then `slddmm plot` on the result.
seed: 0

data:
  $data
  align: $align              # none | translation | rigid | similarity, which removes size too

model:
  template: $template
${effects}  pose: $pose          # the noise need not explain what the alignment removed
  noise:                    # a local layer, a broad one, and each landmark's own; oriented noise turns with the data
    $noise
  modes: $modes               # ways of varying that are learned from the shapes; a number caps them
  tails: $tails               # some specimens vary more than others
  calibrate: $calibrate           # percentiles and regions follow how shapes fared when left out
  observation_sd: $observation_sd      # the digitising error, in the data's units, if you know it

fit_em:
  holdout: 0                # a share such as 0.2 is kept out of either fit, and scored beside linear models
