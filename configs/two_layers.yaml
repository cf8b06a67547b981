# The paper's model with a local and a broad layer of oriented noise. `slddmm init` writes a recipe that fits better.
data: {path: ../sample_data/synthetic_callosa.csv, align: rigid}
model:
  noise:
    - {oriented: true}
    - {oriented: true}
fit_em: {holdout: 0.2}      # score a fifth of the shapes unseen, beside linear models
