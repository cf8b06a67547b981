# A complete config for fit-em or fit-moments: one Lagrangian layer, and everything else chosen from the data.
# Like every fit, it is calibrated on left-out shapes unless model.calibrate is false.
data: {path: ../sample_data/synthetic_callosa.csv, align: rigid}
