# A study of your own recordings:
#   torch-bttda benchmark --config configs/study_folder.yaml --folder.path my/recordings
# The folder holds a file for each subject, or a subfolder of such files for each dataset.
# For motor imagery add: --paradigm imagery
paradigm: erp
output: outputs/study_folder
folder:
  path: recordings
# With no `decoders`, all those of the paradigm run. The grid is a part of the paper's.
search:
  thetas: [0, 0.2, 0.4, 0.6]
  max_blocks: 8
  n_folds: 3
