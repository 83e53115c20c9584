# Networks and peers on subjects that they were not trained on. Needs the `all` extra.
#   torch-bttda benchmark --config configs/study_cohorts.yaml --folder.path my/cohorts
# The folder holds a subfolder for each dataset, with a file of ERPs for each subject.
paradigm: erp
evaluation: cross_subject
output: outputs/study_cohorts
folder:
  path: recordings
# A third of the subjects is held out at a time. With null, one subject is.
n_folds: 3
seed: [1, 2]
# Every decoder gets a new subject's first trials without their labels, and is scored on the rest.
adapt:
  n_trials: 20
  labelled: false
# EA+ puts Euclidean alignment in front. The first two decoders align subjects by themselves.
decoders:
  - BTTDANet
  - ERPDecoder
  - EA+EEGNet
  - EEGNet
  - EA+XdawnCov+TS+LR
  - XdawnCov+TS+LR
models:
  BTTDANet:
    class_path: torch_bttda.lightning.BTTDAModule
    # The keys under `model` in a config of `torch-bttda fit`.
    init_args:
      paradigm: erp
      backbone: EEGNet
      lr: 0.01
  EEGNet:
    class_path: braindecode.models.EEGNet
    # For trials of about a second at 48 Hz. EEGNet's own defaults are for 128 Hz.
    init_args:
      kernel_length: 24
      depthwise_kernel_length: 8
      pool1_kernel_size: 2
      pool2_kernel_size: 4
      drop_prob: 0.5
      # The default of 0.01 needs more steps than a small cohort gives.
      batch_norm_momentum: 0.1
training:
  max_epochs: 20
  batch_size: 32
  lr: 0.01
