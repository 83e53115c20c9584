# The paper's motor imagery study: torch-bttda benchmark --config configs/study_imagery.yaml
# Its three tensor decoders work on Morlet magnitudes: 17 frequencies from 8 to 32 Hz, at 32 Hz.
paradigm: imagery
output: outputs/study_imagery
decoders:
  - BTTDA+LDA
  - PARAFACDA+LDA
  - HODA+LDA
  - MotorImageryDecoder
  - ACM+TS+SVM
  - TS+LR
  - FgMDM
moabb:
  datasets: [AlexMI, BNCI2014_001, Schirrmeister2017, Weibo2014, Zhou2016]
  fmin: 8
  fmax: 32
  n_classes: 3
scoring: accuracy
n_folds: 5
search:
  thetas: [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1]
  max_blocks: 16
  n_folds: 5
  tol: 1.0e-6
  max_iter: 128
