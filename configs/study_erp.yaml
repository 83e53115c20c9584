# The paper's P300 study: torch-bttda benchmark --config configs/study_erp.yaml
paradigm: erp
output: outputs/study_erp
decoders:
  - BTTDA+LDA
  - PARAFACDA+LDA
  - HODA+LDA
  - ERPDecoder
  - XdawnCov+TS+SVM
  - XdawnCov+MDM
  - ERPCov+MDM
moabb:
  datasets:
    - BNCI2014_008
    - BNCI2014_009
    - BNCI2015_003
    - BI2012
    - BI2013a
    - BI2014a
    - BI2014b
    - BI2015a
    - BI2015b
    - Cattan2019_VR
    - EPFLP300
    - Huebner2017
    - Huebner2018
    - Lee2019_ERP
  options:
    # The paper's MOABB 1.2 loaded only the sessions at a PC screen. Now it adds those in VR.
    Cattan2019_VR: {virtual_reality: false, screen_display: true}
  fmin: 1
  fmax: 24
  resample: 48
scoring: roc_auc
n_folds: 5
search:
  thetas: [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1]
  max_blocks: 16
  n_folds: 5
  toeplitz: [-1]
  tol: 1.0e-6
  max_iter: 128
