site_name: torch-bttda
site_description: Tensor discriminant layers for EEG and BCI
strict: true

theme:
  name: material
  font: false
  features: [content.code.copy]

nav:
  - Start: index.md
  - Tutorial: tutorial.md
  - How-to guides:
      - Put the layer into your model: guides/layer.md
      - From recordings to a table and maps: guides/subjects.md
      - Train on many subjects: guides/cohort.md
      - Calibrate, and decode online: guides/calibrate.md
      - Train from a config: guides/config.md
      - A GPU, and many models at once: guides/gpu.md
  - Methods and results:
      - The method: method.md
      - Ready-made decoders: decoders.md
      - Results: results.md
      - Speed: speed.md
  - Reference:
      - Inputs: inputs.md
      - Layers: layers.md
      - Estimators: estimators.md
      - Alignment and groups: alignment.md
      - Adapting to a new subject: calibration.md
      - BTTDANet and BTTDAProbe: deep.md
      - Lightning: lightning.md
      - TrialsDataModule: datamodule.md
      - The command: command.md
      - Studies of many subjects: study.md
      - Interpretation: interpretation.md
      - Saving models: saving.md
      - API: api.md
  - Architecture: architecture.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.snippets:
      check_paths: true
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
            filters:
              - "!^_"
              - "!^(extra_repr|fit_state|check_input|check_sizes|fit_warning|axes|axes_of)$"
              - "!^(parameter_names|register_state|upgrade_state)$"
              - "!^(align|band|base_weights|reads_groups|prior_sample_size|checked|decode|decoder_courses|fit_decoder|guiding_features|new_like)$"
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
