# For 65 shapes of 77 landmarks in 2-D. Run `slddmm fit-linear` or `slddmm fit-em` on this file, then `slddmm plot` on the result.
seed: 0

data:
  path: synthetic_callosa.csv
  align: rigid              # none | translation | rigid | similarity, which removes size too

model:
  template: mean
  pose: integrated          # the noise need not explain what the alignment removed
  noise:                    # a local layer, a broad one, and each landmark's own; oriented noise turns with the data
    - {type: lagrangian, kernel: gaussian, scale: auto, oriented: true, hosts: auto}
    - {type: lagrangian, kernel: gaussian, scale: auto, oriented: true, hosts: auto}
    - {type: lagrangian, scale: 0, oriented: true}
  modes: auto               # ways of varying that are learned from the shapes; a number caps them
  tails: auto               # some specimens vary more than others
  calibrate: true           # percentiles and regions follow how shapes fared when left out
  observation_sd: auto      # the digitising error, in the data's units, if you know it

fit_em:
  holdout: 0                # a share such as 0.2 is kept out of either fit, and scored beside linear models
